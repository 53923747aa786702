"""Which constraints are active, and which strongly?"""
