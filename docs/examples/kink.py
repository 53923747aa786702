"""The best production plan against the furnace's capacity, with its tangents at a kink."""

import matplotlib.pyplot as plt
import numpy as np

import degenopt

problem = degenopt.from_numpy(
    lambda x, capacity: (x[0] - 3) ** 2 + (x[1] - 2) ** 2,
    [0, 0],
    constraints=lambda x, capacity: [x[0] + x[1] - 3, x[0] - capacity],
    parameters=2.0,
    variable_names=["steel", "iron"],
)
capacities = np.linspace(1, 3, 41)
plans = [degenopt.solve(problem.updated(parameters=it)).x for it in capacities]
found = degenopt.sensitivity(problem, degenopt.solve(problem))

figure, axes = plt.subplots(figsize=(5, 3.2), layout="constrained")
axes.plot(capacities, plans, label=problem.variable_names)
for rate in (1, -1):
    slopes = found.along(parameters=rate).x
    print(f"as the capacity moves by {rate:+}: {slopes.round(6) + 0}")
    for value, slope in zip(found.x, slopes, strict=True):
        arrow = {"arrowstyle": "->", "linewidth": 2}
        axes.annotate("", (2 + 0.4 * rate, value + 0.4 * slope), (2, value), arrowprops=arrow)
axes.set(xlabel="capacity", ylabel="amount")
axes.legend()
figure.savefig("kink.png", dpi=110)
