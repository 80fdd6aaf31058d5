"""Draws the README's picture.

ensemble run launch/ribbon/campaign.toml --output ribbon.h5
ensemble profile ribbon.h5 launch/ribbon/campaign.toml
python launch/ribbon/picture.py ribbon.h5 docs/ribbon.png
"""

import sys

import matplotlib.pyplot as plt

import ensemble as en

if __name__ == "__main__":
    result = en.load(sys.argv[1])
    figure = plt.figure(figsize=(11, 4.2), layout="constrained")
    axes = figure.subplot_mosaic([["fit", "costs", "w"], ["fit", "costs", "beta"]], width_ratios=(1.7, 1.1, 1))
    en.plot.fit(result, axes["fit"])
    en.plot.costs(result, axes["costs"])
    for name in "w", "beta":
        en.plot.profiles(result, axes[name], parameters=[name])
    figure.savefig(sys.argv[2], dpi=110)
