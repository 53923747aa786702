"""A small degenerate model. Run as a script, this writes workshop.nl with its name files.

At the solution (1, 1, 0) three constraints share one gradient, and overtime rests on its bound
without pressing on it.
"""

import pyomo.environ as pyo

model = pyo.ConcreteModel("workshop")
model.steel = pyo.Var(initialize=0.2)
model.glass = pyo.Var(initialize=0.5)
model.overtime = pyo.Var(bounds=(0, None), initialize=1)
model.shortfall = pyo.Objective(
    expr=(model.steel - 2) ** 2 + (model.glass - 2) ** 2 + model.overtime**2
)
model.budget = pyo.Constraint(expr=model.steel + model.glass <= 2)
model.budget_in_cents = pyo.Constraint(expr=100 * model.steel + 100 * model.glass <= 200)
model.furnace = pyo.Constraint(expr=model.steel**2 + model.glass**2 <= 2)
model.storage = pyo.Constraint(expr=model.steel + model.overtime <= 5)

if __name__ == "__main__":
    model.write("workshop.nl", io_options={"symbolic_solver_labels": True})
