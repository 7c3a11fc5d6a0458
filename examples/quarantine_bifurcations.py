"""SQIR: the reporting delays at which waves last, how large they are, and how strong a response they need."""

import matplotlib.pyplot as plt

import cepi

points = cepi.hopf_points(cepi.endemic(cepi.models.sqir()), "T", (0, 30))
figure, (left, right) = plt.subplots(1, 2, width_ratios=(2, 1), figsize=(11, 4.5), layout="constrained")
points.plot("I", ax=left)
for onset in points[::2]:  # Each branch of cycles ends at the next point.
    cepi.cycles(onset, (0, 30), rtol=1e-5).plot("I", ax=left)
left.set(title="Least and greatest prevalence at q = 75", ylim=(1e-4, 5e-4))

cepi.hopf_curve(points[0], "q", (60, 85)).plot(ax=right)
right.axhline(75, color="black", linestyle=":", linewidth=1)
right.set_title("The first window of instability")
figure.savefig("quarantine_bifurcations.png")
