"""Which multiplier should the next step start from?"""
