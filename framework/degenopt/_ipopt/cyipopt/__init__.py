"""What stands in for the package cyipopt, through which CVXPY and pyOptSparse call Ipopt."""
