"""In which order do the other components act?"""
