"""How far is this iterate from the solution set?"""
