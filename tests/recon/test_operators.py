import numpy as np
import pytest

from nccflow.kernels import _fourier
from nccflow.recon._graph import local_graph, patch_graph
from nccflow.recon._operators import Cartesian, NonCartesian, Sense
from nccflow.recon._problem import Problem
from tests.support.kspace_files import fourier, noise

SHAPES = [(12, 10), (9, 11), (6, 7, 8)]


def draw(shape, seed=0):
    return noise(shape, seed=seed).astype(np.complex64)


def encoding(kind, shape):
    rng = np.random.default_rng(1)
    if kind == "trajectory":
        return NonCartesian(rng.uniform(-np.pi, np.pi, (150, len(shape))), shape)
    transfer = {
        "mask": rng.random(shape) < 0.4,
        "lines": np.broadcast_to(rng.random((*shape[:-1], 1)) < 0.5, shape),
        "identity": np.array(True),
        "blur": draw(shape, 2),
    }
    return Cartesian(transfer[kind], shape)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["mask", "lines", "identity", "blur", "trajectory"])
@pytest.mark.parametrize("coils", [False, True])
def test_adjoint_and_normal_match_the_forward_model(shape, kind, coils):
    model = Sense(encoding(kind, shape), draw((3, *shape), 3) if coils else None)
    image = draw(shape, 4)
    measured = model.forward(image)
    data = draw(measured.shape, 5)
    assert np.vdot(data, measured) == pytest.approx(np.vdot(model.adjoint(data), image), rel=1e-4)
    np.testing.assert_allclose(model.normal(image), model.adjoint(measured), atol=2e-4, rtol=1e-4)
    np.testing.assert_array_equal(image, draw(shape, 4))


@pytest.mark.parametrize("shape", SHAPES)
def test_both_encodings_are_the_orthonormal_fourier_sum(shape):
    image, scattered = draw(shape), encoding("trajectory", shape)
    places = np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
    exact = np.exp(-1j * scattered.points @ places.T) @ image.ravel() / np.sqrt(image.size)
    np.testing.assert_allclose(scattered.forward(image[None])[0], exact, atol=1e-4)
    on_grid = encoding("identity", shape).forward(image[None])[0]
    np.testing.assert_allclose(on_grid, fourier(image, len(shape)), atol=1e-5)


@pytest.mark.parametrize("kind", ["mask", "trajectory"])
def test_the_spectrum_is_the_diagonal_of_the_normal_matrix_in_k_space(kind):
    shape = (9, 8)
    model = Sense(encoding(kind, shape), draw((2, *shape)) if kind == "mask" else None)
    for index in [(0, 0), (2, 5), (8, 1)]:
        wave = np.zeros(shape, np.complex64)
        wave[index] = 1
        wave = np.fft.ifftn(wave, norm="ortho")
        diagonal = np.vdot(wave, model.normal(wave)).real
        assert model.spectrum[index] == pytest.approx(diagonal, rel=1e-4)


@pytest.mark.parametrize("axes", [(-1,), (-2, -1), (-3, -2, -1), (-3,)])
def test_large_transforms_in_slabs_equal_the_plain_one(axes, monkeypatch):
    monkeypatch.setattr(_fourier, "_LARGE", 16)
    array = draw((2, 7, 6, 5))
    expected = np.fft.fftn(array, axes=axes, norm="ortho")
    np.testing.assert_allclose(_fourier.fft(array, axes, 2), expected, atol=1e-5)


@pytest.mark.parametrize("coils", [False, True])
def test_the_linear_step_solves_its_system(coils):
    shape = (10, 9)
    model = Sense(encoding("mask", shape), draw((2, *shape)) if coils else None)
    problem = Problem(model, model.forward(draw(shape)), 1.0)
    prior = _fourier.difference_spectrum(shape, np.eye(2, dtype=int), np.ones(2)) + 0.1
    right = draw(shape, 7)
    # One step suffices where the Fourier transform diagonalises the system.
    delta, normal = problem.solver(prior, iterations=60 if coils else 1, tolerance=1e-6)(right)
    laplacian = sum(2 * delta - np.roll(delta, 1, a) - np.roll(delta, -1, a) for a in (0, 1))
    np.testing.assert_allclose(normal, model.normal(delta), atol=1e-3)
    np.testing.assert_allclose(normal + laplacian + 0.1 * delta, right, atol=1e-3)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("local", [False, True])
def test_the_divergence_is_the_adjoint_of_the_nonlocal_gradient(shape, local):
    graph = local_graph(shape) if local else patch_graph(draw(shape), 3, 5, 10)

    def gradient(image):
        return graph.roots * (image.ravel()[graph.neighbours] - image.reshape(-1, 1))

    u, v = draw(shape, 1), draw(shape, 2)
    expected = np.vdot(gradient(v), gradient(u))
    assert np.vdot(v, graph.laplacian(u, 1.0)) == pytest.approx(expected, rel=1e-4)

    old = draw(graph.roots.shape, 3)
    bregman = old.copy()
    pull = graph.shrink(u, bregman.view(np.float32).reshape(*old.shape, 2), 4.0)
    s = gradient(u) + old
    d = s * np.maximum(1 - 4 / np.linalg.norm(s, axis=1, keepdims=True), 0)
    np.testing.assert_allclose(bregman, s - d, atol=1e-5)
    expected = np.vdot(gradient(v), d - bregman - gradient(u))
    assert np.vdot(v, pull) == pytest.approx(expected, rel=1e-4)


def test_the_graph_keeps_the_adjacent_pixels_and_the_most_similar_patches():
    period = np.tile(30 * draw((3, 3)), (5, 5))
    graph = patch_graph(period, 3, 11, 8)
    offsets = np.transpose(np.unravel_index(graph.neighbours[7 * 15 + 7], period.shape)) - 7
    assert set(map(tuple, offsets[:4].tolist())) == {(0, 1), (0, -1), (1, 0), (-1, 0)}
    assert set(map(tuple, offsets[4:].tolist())) == {(0, 3), (0, -3), (3, 0), (-3, 0)}
    assert graph.roots[:, 4:].min() > 10 * graph.roots[:, :4].max()
