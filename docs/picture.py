"""Draws picture.png, of the README's example: python docs/picture.py"""

from pathlib import Path

from matplotlib.figure import Figure

import matchwright as mw

EXPERIMENT = 1794  # Dehejia and Wahba (1999)

study, _ = mw.instances.load("nsw_cps")
covariates = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
match = mw.solve(mw.Cardinality([mw.MeanBalance(covariates, tol=0.01)]), study)
effect = mw.estimators.matching_effect(match, "re78")
naive = study.data.groupby("treat")["re78"].mean().diff().iloc[-1]
print(match, effect, f"Unmatched: {naive:,.0f}", sep="\n")

figure = Figure(figsize=(9, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
match.plot_balance(ax=left)
right.axvline(0, color="black", linewidth=0.8)
right.plot(naive, 2, "o", color="#8a8a8a", markerfacecolor="white")
right.plot([effect.ci_low, effect.ci_high], [1, 1], color="#0072b2")
right.plot(effect.estimate, 1, "o", color="#0072b2")
right.plot(EXPERIMENT, 0, "D", color="#d55e00")
right.set_yticks([2, 1, 0], ["Before matching", "After, with 95% interval", "The experiment"])
right.locator_params(axis="x", nbins=5)
right.set(xlabel="Effect of training on 1978 earnings, $", ylim=(-0.7, 2.7))
for ax in (left, right):
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
