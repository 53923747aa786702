"""Take the step, shorten it, or do something else?"""
