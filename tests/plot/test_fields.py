import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import cepi
from cepi.models import diffusive_sir


@pytest.fixture(scope="module")
def line():
    return cepi.simulate(diffusive_sir(), [0, 1, 2, 5], cells=40)


@pytest.fixture(scope="module")
def plane():
    return cepi.simulate(diffusive_sir(domain=[(0, 10), (0, 5)]), [0, 0.1, 0.2, 0.3, 9], cells=(40, 6))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_one_dimension_is_a_space_time_map(line):
    ax = line.plot()
    assert [panel.get_title() for panel in ax.figure.axes[:3]] == ["S", "I", "R"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "time")
    assert (ax.images[0].get_array() == line["S"]).all()
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 10), (0, 5))


def test_two_dimensions_are_snapshots_on_one_scale(plane):
    panels = plane.plot("I", log=True).figure.axes[:4]
    assert [panel.get_title() for panel in panels] == ["I, t = 0", "I, t = 0.2", "I, t = 0.3", "I, t = 9"]
    assert (panels[3].images[0].get_array() == plane["I"][-1].T).all()
    assert len({id(panel.images[0].norm) for panel in panels}) == 1


def test_a_given_axis_shows_the_infected(plane):
    ax = plt.subplots()[1]
    assert plane.plot(ax=ax) is ax
    assert ax.get_title() == "I, t = 9"
    with pytest.raises(cepi.ModelError, match="Name one"):
        plane.plot("S", "I", ax=ax)


@pytest.mark.parametrize("name", ["line", "plane"])
def test_an_animation_has_a_frame_for_each_output(name, request, tmp_path):
    solution = request.getfixturevalue(name)
    solution.animate(tmp_path / "wave.gif", "I")
    with Image.open(tmp_path / "wave.gif") as image:
        first = np.array(image.convert("RGB"))
        assert image.n_frames == len(solution.t)
        image.seek(image.n_frames - 1)
        assert (np.array(image.convert("RGB"))[60:] != first[60:]).any()
    assert not plt.get_fignums()


@pytest.mark.parametrize(("file", "message"), [("wave.txt", "no known format"), ("missing/wave.gif", "does not exist")])
def test_an_animation_that_cannot_be_written_is_refused(line, tmp_path, file, message):
    with pytest.raises(cepi.ModelError, match=message):
        line.animate(tmp_path / file)
