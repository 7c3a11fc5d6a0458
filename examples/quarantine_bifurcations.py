"""SQIR: the reporting delays at which waves last, how large they are, and how strong a response they need."""

import matplotlib.pyplot as plt

import cepi

points = cepi.hopf_points(cepi.endemic(cepi.models.sqir()), "T", (0, 30))
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 7), layout="constrained")
points.plot("I", ax=top)
for onset in points[::2]:  # Each branch of cycles ends at the next point.
    cepi.cycles(onset, (0, 30)).plot("I", ax=top)
    cepi.hopf_curve(onset, "q", (60, 100)).plot(ax=bottom)
top.set_title("Least and greatest prevalence at q = 75")
bottom.axhline(75, color="black", linestyle=":", linewidth=1)
bottom.set_title("The endemic state is unstable above these curves")
figure.savefig("quarantine_bifurcations.png")
