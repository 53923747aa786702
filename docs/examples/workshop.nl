g3 1 1 0	# problem workshop
 3 4 1 0 0 	# vars, constraints, objectives, ranges, eqns
 1 1 0 0 0 0	# nonlinear constrs, objs; ccons: lin, nonlin, nd, nzlb
 0 0	# network constraints: nonlinear, linear
 2 3 2 	# nonlinear vars in constraints, objectives, both
 0 0 0 1	# linear network variables; functions; arith, flags
 0 0 0 0 0 	# discrete variables: binary, integer, nonlinear (b,c,o)
 8 3 	# nonzeros in Jacobian, obj. gradient
 15 8	# max name lengths: constraints, variables
 0 0 0 0 0	# common exprs: b,c,o,c1,o1
C0	#furnace
o0	#+
o5	#^
v0	#steel
n2
o5	#^
v1	#glass
n2
C1	#budget
n0
C2	#budget_in_cents
n0
C3	#storage
n0
O0 0	#shortfall
o54	# sumlist
3	# (n)
o5	#^
o0	#+
v0	#steel
n-2
n2
o5	#^
o0	#+
v1	#glass
n-2
n2
o5	#^
v2	#overtime
n2
x3	# initial guess
0 0.2	#steel
1 0.5	#glass
2 1	#overtime
r	#4 ranges (rhs's)
1 2	#furnace
1 2	#budget
1 200	#budget_in_cents
1 5	#storage
b	#3 bounds (on variables)
3	#steel
3	#glass
2 0	#overtime
k2	#intermediate Jacobian column lengths
4
7
J0 2	#furnace
0 0
1 0
J1 2	#budget
0 1
1 1
J2 2	#budget_in_cents
0 100
1 100
J3 2	#storage
0 1
2 1
G0 3	#shortfall
0 0
1 0
2 0
