import numpy as np
import pytest
import torch
from scipy import ndimage, stats
from support.decays import noise

from ddsp_dereverb.acoustics.decay import fit_line, lundeby, moving_median, schroeder


def test_line_fit_matches_scipy():
    level = noise(50).double() - 0.3 * torch.arange(50)
    line = fit_line(level, torch.tensor(5), torch.tensor(40))
    expected = stats.linregress(np.arange(5, 40), level[5:40])
    found = [float(line.slope), float(line.intercept), float(line.r2)]
    assert found == pytest.approx([expected.slope, expected.intercept, expected.rvalue**2])


@pytest.mark.parametrize("floor_db", [-30, -50, -70])
def test_lundeby_finds_the_floor_and_schroeder_undoes_it(floor_db):
    steps = torch.arange(4000)
    ideal = 10 ** (-0.003 * steps)
    energy = ideal + 10 ** (floor_db / 10)
    floor = lundeby(energy, torch.tensor(4000), 60)
    assert floor.found
    assert 10 * floor.energy.log10() == pytest.approx(floor_db, abs=0.2)
    assert floor.crossing == pytest.approx(-floor_db / 0.03, rel=0.03)
    curve = 10 * (schroeder(energy, floor) / ideal.sum()).log10()
    usable = slice(round((-floor_db - 10) / 0.03))
    torch.testing.assert_close(curve[usable], -0.03 * steps[usable], atol=0.2, rtol=0)


def test_lundeby_says_when_there_is_no_decay():
    assert not lundeby(noise(4000, 8).square().sum(-1), torch.tensor(4000), 60).found


def test_the_moving_median_is_a_median():
    energy = noise(300).square()
    expected = ndimage.median_filter(energy, 21)
    np.testing.assert_allclose(moving_median(energy, 21)[10:-10], expected[10:-10], rtol=1e-5)
    wide = ndimage.median_filter(energy, 65)
    np.testing.assert_allclose(moving_median(energy, 64)[32:-32:4], wide[32:-32:4], rtol=1e-4)
