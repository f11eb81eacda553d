import numpy as np

from jaxkf.report import panels


def test_a_panel_keeps_nothing_of_the_one_before():
    def logarithmic(ax):
        ax.plot([1e3, 2e3], [1, 1e5], label="line")
        ax.legend()
        ax.fill_between([1e3, 2e3], 1, 10)
        ax.set(yscale="log", xlabel="time")
        ax.yaxis.set_major_formatter(lambda value, _: "tick")
        ax.minorticks_off()

    def bars(ax):
        ax.bar([1, 2], [0.5, -0.5], color="k")
        ax.axhspan(-0.1, 0.1, color="k")
        ax.set(ylim=(-1, 1), xticks=[1, 2])

    named = lambda ax: ax.set_xticks([0, 1], ["a", "b"], rotation=90) and None
    dated = lambda ax: ax.plot(np.array(["2020-01-01", "2020-02-01"], "datetime64"), [0, 1]) and None
    plain = lambda ax: ax.plot([0, 3], [2, 1]) and None
    vars(panels._spare).clear()
    fresh = panels.panel("", plain).png
    for before in (logarithmic, bars, named, dated):
        panels.panel("", before)
        assert panels.panel("", plain).png == fresh
