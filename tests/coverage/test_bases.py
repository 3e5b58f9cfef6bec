import numpy as np
import pytest
from numpy.polynomial.legendre import legvander2d
from scipy.spatial.distance import cdist

from fieldfleet.coverage.bases import cube_lattice, pod_basis, tensor_basis
from fieldfleet.coverage.delta import auto_delta, smallest_delta
from fieldfleet.coverage.domain import Domain
from fieldfleet.coverage.reconstruction import conditioning, reconstruct
from fieldfleet.model.grid import Grid
from fieldfleet_sim.papers import load_scenario, run_scenario
from fieldfleet_sim.papers.sampling import arrangement

SQUARE = Grid.from_bounds([0, 0, 1, 1], 0.01)
CUBIC = tensor_basis("polynomial", 3, (1, 1))


@pytest.mark.parametrize(
    ("family", "delta_star", "weighted", "plain"),
    [("polynomial", 0.003608, 1.35, 1.09), ("cosine", 0.001339, 1.44, 1.15)],
)
def test_the_papers_figures(family, delta_star, weighted, plain):
    basis, rng = tensor_basis(family, 3, (1, 1)), np.random.default_rng(0)
    assert basis.delta_star == pytest.approx(delta_star, rel=1e-3)
    drawn = [conditioning(basis, arrangement(0.025, 2, rng)) for _ in range(400)]
    assert np.mean(drawn, axis=0) == pytest.approx((weighted, plain), rel=0.03)


def test_condition_numbers_match_legendre_polynomials_worked_by_hand():
    points = arrangement(0.1, 2, np.random.default_rng(0))
    norms = np.sqrt([1, 3, 5, 7])
    design = legvander2d(*(2 * points.T - 1), (3, 3)) * np.outer(norms, norms).ravel()
    half_gap = np.sort(cdist(points, points), axis=1)[:, 1:2] / 2
    expected = np.linalg.cond([design.T @ (half_gap * design), design.T @ design])
    assert conditioning(CUBIC, points) == pytest.approx(expected)


@pytest.mark.parametrize("family", ["polynomial", "cosine"])
@pytest.mark.parametrize(("dimensions", "points"), [(1, 2000), (2, 200), (3, 40)])
def test_bases_are_orthonormal(family, dimensions, points):
    lattice = cube_lattice([(np.arange(points) + 0.5) / points] * dimensions)
    values = tensor_basis(family, 2, (1,) * dimensions).functions(lattice)
    assert values.T @ values / len(values) == pytest.approx(np.eye(3**dimensions), abs=0.02)


def test_theorem_2_for_a_straight_line_and_its_bound():
    line = tensor_basis("polynomial", 1, (1000,))  # 1 and √12·(x − ½)
    assert line.delta_star == pytest.approx(1000 * np.pi / (2 * np.sqrt(12)))
    assert line.condition_bound(line.delta_star / 3) == pytest.approx(2)
    assert line.condition_bound(2 * line.delta_star) == np.inf


def test_a_basis_is_orthonormal_over_a_lake():
    x, y = SQUARE.centres(np.arange(SQUARE.size))
    domain = Domain(SQUARE.masked(x + y < 1))
    points = domain.points(x[x + y < 1], y[x + y < 1])
    assert conditioning(domain.basis("polynomial:3"), points).plain == pytest.approx(1)


@pytest.mark.parametrize("weighted", [True, False])
def test_a_field_in_the_basis_is_recovered_even_from_repeated_places(weighted):
    points = np.tile(arrangement(0.2, 2, np.random.default_rng(0)), (2, 1))
    fit = reconstruct(CUBIC, points, points[:, 0] ** 3 * points[:, 1] + 2, weighted)
    assert fit.at(np.array([[0.5, 0.8]])) == pytest.approx(2.1)


def test_huddled_readings_give_a_reason_and_no_map():
    points = np.random.default_rng(0).random((500, 2)) / 3
    fit = reconstruct(CUBIC, points, points[:, 0], False, max_condition=100)
    assert fit.coefficients is None
    assert "unevenly" in fit.problem


def test_pod_modes_rebuild_a_field_of_the_same_family():
    x, rng = (np.arange(200) + 0.5) / 200, np.random.default_rng(0)
    shapes = np.array([np.sin(3 * x), x**2, np.exp(x)])
    basis, points = pod_basis(rng.normal(size=(20, 3)) @ shapes, 3, (1,)), arrangement(0.1, 1, rng)
    fit = reconstruct(basis, points, np.sin(3 * points[:, 0]), False)
    assert fit.at(x[:, None]) == pytest.approx(shapes[0], abs=1e-3)


def test_the_diffusion_scenario_has_small_errors_at_small_delta():
    scenario = load_scenario("kumar2012-5b")
    scenario.document["draws"] = 10
    found = run_scenario(scenario)[0]["diffusion"]
    assert found["plain"][0] < 1.1 < found["plain"][-1]
    assert max(found["error_percent (plain, noise 0.05)"]) < 7.5


def test_auto_delta_is_the_largest_that_keeps_the_limit():
    delta, rng = auto_delta(Domain(SQUARE), CUBIC, 3), np.random.default_rng(1)

    def share_within(size):
        return np.mean(
            [conditioning(CUBIC, arrangement(size, 2, rng)).plain <= 3 for _ in range(100)]
        )

    assert share_within(delta) >= 0.85
    assert share_within(1 / (round(1 / delta) - 2)) < 0.85


@pytest.mark.parametrize("seed", range(5))
def test_smallest_delta_matches_trying_every_one(seed):
    x, y = np.random.default_rng(seed).random((2, 600))
    dense = [k for k in range(1, 30) if np.histogram2d(x, y, k, [[0, 1], [0, 1]])[0].all()]
    assert smallest_delta(SQUARE, x, y) == pytest.approx(1 / max(dense))
