"""What is the step?"""
