"""The cheapest screening campaign v(t) of Ainseba and Iannelli's model."""

import matplotlib.pyplot as plt

import cepi

model = cepi.models.sir_screening(max_age=80)
problem = cepi.ControlProblem(model, {"v": cepi.Control(0, 0.3)}, minimize=model["cost"], horizon=60)
best = problem.solve()

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
best.plot(ax=left).set_title("the optimal campaign")
for label, solution, cost, colour in [
    ("none", problem.simulate({"v": 0}), best.uncontrolled_value, "#000000"),
    ("best constant", problem.simulate(best.best_constant), best.best_constant_value, "#D55E00"),
    ("optimal", best.solution, best.value, "#0072B2"),
]:
    right.plot(solution.t, solution["I"], color=colour, label=f"{label}: cost {cost:.2f}")
right.set(xlabel="time", ylabel="infected")
right.legend(frameon=False)
figure.savefig("screening_campaign.png")
