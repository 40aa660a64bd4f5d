"""Public bundle-adjustment and pose-graph files, with exact sparse Jacobians; and a global fit."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from . import Problem, data_path

GRAPHS = {  # with the best known costs
    "intel": 22.50235,
    "parking-garage": 0.6341922,
    "manhattan": 1774.518,
    "city10000": 255.9926,
    "sphere2500": 675.6812,
}
LADYBUG, LADYBUG_IN_FRONT = 13344.24, 13308.42


def _assembler(columns, height, n):
    """Makes a Jacobian from blocks of shape (count, height, width), less negative columns."""
    places = np.repeat(columns, height, axis=0)
    order = np.argsort(places, axis=1) + places.shape[1] * np.arange(len(places))[:, None]
    kept = order.ravel()[places.ravel()[order.ravel()] >= 0]
    starts = np.r_[0, np.cumsum((places >= 0).sum(axis=1))].astype(np.int32)
    indices, shape = places.ravel()[kept].astype(np.int32), (len(places), n)
    return lambda blocks: sparse.csr_array((blocks.ravel()[kept], indices, starts), shape)


def _times(a, b):
    """Products of 3 x 3 matrices. Here the count is the last axis, which NumPy loops over fast."""
    return np.einsum("ijk,jlk->ilk", a, b)


def _hat(v):
    matrices = np.zeros((3, *v.shape))
    matrices[[2, 0, 1], [1, 2, 0]], matrices[[1, 2, 0], [2, 0, 1]] = v, -v
    return matrices


def _right_jacobian(w, inverse=False):
    """exp(w + d) = exp(w) exp(J d), to first order."""
    angle, hat = np.maximum(np.linalg.norm(w, axis=0), 1e-4), _hat(w)
    if inverse:
        first, second = 0.5, (1 - angle / 2 / np.tan(angle / 2)) / angle**2
    else:
        first, second = (np.cos(angle) - 1) / angle**2, (angle - np.sin(angle)) / angle**3
    return np.eye(3)[:, :, None] + first * hat + second * _times(hat, hat)


class Scene(NamedTuple):
    """A file of "Bundle Adjustment in the Large"."""

    cameras: np.ndarray  # rotation vector, translation, focal length, two radial terms
    points: np.ndarray
    camera: np.ndarray  # of each observation
    point: np.ndarray
    pixels: np.ndarray


def read_scene(in_front=False):
    """Ladybug, perhaps without the points that start behind a camera."""
    words = np.array(data_path("geometry/problem-49-7776-pre.txt").read_text().split(), float)
    cameras, _, count = words[:3].astype(int)
    seen, rest = words[3 : 3 + 4 * count].reshape(-1, 4), words[3 + 4 * count :]
    cameras, points = rest[: 9 * cameras].reshape(-1, 9), rest[9 * cameras :].reshape(-1, 3)
    camera, point = seen[:, :2].astype(int).T
    depth = Rotation.from_rotvec(cameras[camera, :3]).apply(points[point]) + cameras[camera, 3:6]
    good = ~np.isin(point, point[depth[:, 2] >= 0] if in_front else [])
    used, point = np.unique(point[good], return_inverse=True)
    return Scene(cameras, points[used], camera[good], point, seen[good, 2:])


def bundle(scene, best=None, differences=False):
    split, camera, point = scene.cameras.size, scene.camera, scene.point
    x0 = np.r_[scene.cameras.ravel(), scene.points.ravel()]
    columns = np.hstack([9 * camera[:, None] + range(9), split + 3 * point[:, None] + range(3)])
    assemble = _assembler(columns, 2, x0.size)

    def view(x):
        cameras = x[:split].reshape(-1, 9)
        turns = Rotation.from_rotvec(cameras[:, :3]).as_matrix()[camera]
        turned = np.einsum("kij,kj->ki", turns, x[split:].reshape(-1, 3)[point])
        local, lens = turned + cameras[camera, 3:6], cameras[camera, 6:].T
        plane = -local[:, :2] / local[:, 2:]
        square = np.einsum("ki,ki->k", plane, plane)
        return turns, turned, local, plane, square, lens, 1 + square * (lens[1] + lens[2] * square)

    def fun(x):
        *_, plane, _, lens, radial = view(x)
        return ((lens[0] * radial)[:, None] * plane - scene.pixels).ravel()

    def jac(x):
        turns, turned, local, plane, square, (focal, k1, k2), radial = view(x)
        blocks = np.empty((len(plane), 2, 12))
        by_local = blocks[:, :, 3:6]
        bend = (2 * focal * (k1 + 2 * k2 * square) / -local[:, 2])[:, None] * plane
        by_local[:, :, :2] = bend[:, :, None] * plane[:, None]
        by_local[:, [0, 1], [0, 1]] -= (focal * radial / local[:, 2])[:, None]
        by_local[:, :, 2] = np.einsum("kij,kj->ki", by_local[:, :, :2], plane)
        left = _right_jacobian(-x[:split].reshape(-1, 9).T[:3]).transpose(2, 0, 1).copy()[camera]
        blocks[:, :, :3] = np.cross(turned[:, None], by_local) @ left
        lens = np.column_stack([radial, focal * square, focal * square**2])
        blocks[:, :, 6:9], blocks[:, :, 9:] = plane[:, :, None] * lens[:, None], by_local @ turns
        return assemble(blocks)

    if differences:
        keywords = {"jac_sparsity": assemble(np.ones((camera.size, 2, 12)))}
        return Problem("Ladybug, differences", fun, x0, keywords=keywords, best=best)
    return Problem("Ladybug", fun, x0, jac, best=best)


class Graph(NamedTuple):
    """A pose is (x, y, angle), or a translation and a rotation vector."""

    poses: np.ndarray
    first: np.ndarray
    second: np.ndarray
    measured: np.ndarray
    information: np.ndarray


def read_graph(name):
    """A g2o file. Without vertices, the start is the chained odometry."""
    lines = [line.split() for line in data_path(f"geometry/{name}.g2o").read_text().splitlines()]
    vertices, edges = (
        np.array([line[1:] for line in lines if line and line[0].startswith(word)], float)
        for word in ("VERTEX", "EDGE")
    )
    size = 3 if edges.shape[1] == 11 else 6

    def as_poses(values):
        if size == 3:
            return values[:, :3]
        return np.hstack([values[:, :3], Rotation.from_quat(values[:, 3:7]).as_rotvec()])

    (first, second), measured = edges[:, :2].astype(int).T, as_poses(edges[:, 2:])
    information, (i, j) = np.empty((len(edges), size, size)), np.triu_indices(size)
    information[:, i, j] = information[:, j, i] = edges[:, -i.size :]
    if vertices.size:
        poses = as_poses(vertices[np.argsort(vertices[:, 0]), 1:])
    else:
        chain = np.flatnonzero(second == first + 1)
        moves = measured[chain[np.unique(first[chain], return_index=True)[1]]]
        angles = np.r_[0, np.cumsum(moves[:, 2])]
        places = np.r_[0, np.cumsum(np.exp(1j * angles[:-1]) * (moves[:, 0] + 1j * moves[:, 1]))]
        poses = np.column_stack([places.real, places.imag, angles])
    return Graph(poses, first, second, measured, information)


def _planar_edges(graph):
    """The error of Z⁻¹ Xᵢ⁻¹ Xⱼ for each edge, or its derivatives."""
    z = graph.measured
    shift = np.exp(-1j * z[:, 2]) * (z[:, 0] + 1j * z[:, 1])

    def edges(poses, derivatives):
        a, b = poses[graph.first], poses[graph.second]
        turn, d = np.exp(-1j * (a[:, 2] + z[:, 2])), b - a
        way = turn * (d[:, 0] + 1j * d[:, 1])
        if not derivatives:
            angle = (d[:, 2] - z[:, 2] + np.pi) % (2 * np.pi) - np.pi
            return np.column_stack([(way - shift).real, (way - shift).imag, angle])
        blocks = np.zeros((len(z), 3, 6))
        slopes = np.column_stack([-turn, -1j * turn, -1j * way, turn, 1j * turn])
        blocks[:, 0, :5], blocks[:, 1, :5], blocks[:, 2, 2::3] = slopes.real, slopes.imag, [-1, 1]
        return blocks

    return edges


def _spatial_edges(graph):
    def matrices(vectors):
        return Rotation.from_rotvec(vectors).as_matrix().transpose(1, 2, 0).copy()

    def at_ends(values):
        return values.take(graph.first, axis=-1), values.take(graph.second, axis=-1)

    back, shift = matrices(-graph.measured[:, 3:]), graph.measured[:, :3].T.copy()

    def edges(poses, derivatives):
        (first, second), (start, end) = at_ends(matrices(poses[:, 3:])), at_ends(poses.T[:3])
        undo = first.swapaxes(0, 1)
        way, relative = np.einsum("ijk,jk->ik", undo, end - start), _times(undo, second)
        angle = _logarithm(_times(back, relative))
        if not derivatives:
            return np.vstack([np.einsum("ijk,jk->ik", back, way - shift), angle]).T
        first, second = at_ends(_right_jacobian(poses.T[3:]))
        blocks, inverse = np.zeros((6, 12, way.shape[1])), _right_jacobian(angle, inverse=True)
        blocks[:3, 6:9] = _times(back, undo)
        blocks[:3, :3] = -blocks[:3, 6:9]
        blocks[:3, 3:6] = _times(_times(back, _hat(way)), first)
        blocks[3:, 3:6] = -_times(_times(inverse, relative.swapaxes(0, 1)), first)
        blocks[3:, 9:] = _times(inverse, second)
        return blocks.transpose(2, 0, 1).copy()

    return edges


def _logarithm(turns):
    """Rotation vectors, for angles short of π."""
    axis = (turns[[2, 0, 1], [1, 2, 0]] - turns[[1, 2, 0], [2, 0, 1]]) / 2
    sine = np.maximum(np.linalg.norm(axis, axis=0), 1e-300)
    return axis * (np.arctan2(sine, (np.einsum("iik->k", turns) - 1) / 2) / sine)


def pose_graph(graph, name, best=None):
    """Pose 0 is fixed."""
    size, x0 = graph.poses.shape[1], graph.poses[1:].ravel()
    edges = (_planar_edges if size == 3 else _spatial_edges)(graph)
    whiten = np.linalg.cholesky(graph.information).swapaxes(1, 2)
    ends = [size * (end[:, None] - 1) + range(size) for end in (graph.first, graph.second)]
    assemble = _assembler(np.hstack(ends), size, x0.size)

    def poses(x):
        return np.vstack([graph.poses[0], x.reshape(-1, size)])

    return Problem(
        name,
        lambda x: np.einsum("kij,kj->ki", whiten, edges(poses(x), False)).ravel(),
        x0,
        lambda x: assemble(whiten @ edges(poses(x), True)),
        best=best,
    )


def global_fit(sets=5000, points=40, seed=0):
    """Two decay rates that all data sets share; each has its own two amplitudes and an offset."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 6, points)
    columns = np.c_[np.tile([0, 1], (sets, 1)), 2 + np.arange(3 * sets).reshape(-1, 3)]
    assemble = _assembler(columns, points, 2 + 3 * sets)

    def basis(rates):
        return np.exp(-np.outer(np.r_[rates, 0], t))

    data = rng.uniform(0, 2, (sets, 3)) @ basis([0.6, 3]) + rng.normal(0, 0.05, (sets, points))

    def jac(x):
        blocks, shapes = np.empty((sets, points, 5)), basis(x[:2]).T
        blocks[:, :, :2] = -x[2:].reshape(-1, 1, 3)[:, :, :2] * (t[:, None] * shapes[:, :2])
        blocks[:, :, 2:] = shapes
        return assemble(blocks)

    return Problem(
        "global fit",
        lambda x: (x[2:].reshape(-1, 3) @ basis(x[:2]) - data).ravel(),
        np.r_[0.3, 5.0, np.ones(3 * sets)],
        jac,
        (0.0, np.inf),
    )
