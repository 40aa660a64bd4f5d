"""What a practitioner would run on a convex or a geometric problem. A convex one gives its x."""

import itertools

import numpy as np
import scipy
from scipy import optimize
from scipy.spatial.transform import Rotation


def simplex(v, total=1.0):
    levels = (np.sort(v)[::-1].cumsum() - total) / np.arange(1, v.size + 1)
    return np.maximum(v - levels.max(), 0)


def l1(v, radius):
    return v if abs(v).sum() <= radius else np.sign(v) * simplex(abs(v), radius)


def spectral(x, function):
    values, vectors = np.linalg.eigh((x + x.conj().T) / 2)
    return (vectors * function(values)) @ vectors.conj().T


def semidefinite(x):
    return spectral(x, lambda values: np.maximum(values, 0))


def nuclear(x, radius):
    left, values, right = np.linalg.svd(x, full_matrices=False)
    return (left * l1(values, radius)) @ right


def accelerated(gradient, project, x, lipschitz):
    """FISTA's iterates with restarts, each with the point that it came from."""
    ahead, weight = x, 1.0
    while True:
        new = project(ahead - gradient(ahead) / lipschitz)
        yield new, ahead
        weight = 1.0 if np.vdot(ahead - new, new - x).real > 0 else weight
        following = 0.5 + np.sqrt(0.25 + weight**2)
        x, ahead, weight = new, new + (weight - 1) / following * (new - x), following


def fista(gradient, project, x0, lipschitz, tolerance=1e-9):
    for x, ahead in itertools.islice(accelerated(gradient, project, x0, lipschitz), 50_000):
        if np.linalg.norm(x - ahead) <= tolerance * np.linalg.norm(x):
            break
    return x


def squared_norm(matrix):
    v = np.random.default_rng(0).normal(size=matrix.shape[1])
    for _ in range(30):
        v = matrix.T @ (matrix @ (v / np.linalg.norm(v)))
    return 1.05 * np.linalg.norm(v)


def projected_gradient(matrix, data, project, x):
    lipschitz, back = squared_norm(matrix), matrix.T
    for _ in range(50_000):
        old, x = x, project(x - (back @ (matrix @ x.ravel() - data)).reshape(x.shape) / lipschitz)
        if np.linalg.norm(x - old) <= 1e-9 * np.linalg.norm(x):
            break
    return x


def admm(first, second, z, tolerance):
    """Alternate two proximal maps."""
    dual = np.zeros(z.shape)
    for _ in range(20_000):
        x = first(z - dual)
        old, z = z, second(x + dual)
        dual += x - z
        if max(abs(x - z).max(), abs(z - old).max()) < tolerance:
            break
    return z


def correlation(target):
    def dual(y):
        x = semidefinite(target + np.diag(y))
        return 0.5 * (x * x).sum() - y.sum(), x.diagonal() - 1

    start, options = np.zeros(len(target)), {"ftol": 0, "gtol": 1e-9}
    y = optimize.minimize(dual, start, jac=True, method="L-BFGS-B", options=options).x
    x = semidefinite(target + np.diag(y))
    return x / np.sqrt(np.outer(x.diagonal(), x.diagonal()))


def weighted_correlation(target, weights):
    squares, penalty = weights**2, np.median(weights**2)

    def fit(v):
        x = (squares * target + penalty * v) / (squares + penalty)
        np.fill_diagonal(x, 1)
        return x

    return admm(fit, semidefinite, np.eye(len(target)), 1e-9)


def boxed_completion(matrix, data, n, radius, top):
    seen, values = ((matrix.T @ v).reshape(n, n) for v in (np.ones(data.size), data))
    return admm(
        lambda v: ((values + 0.05 * v) / (seen + 0.05)).clip(-top, top),
        lambda v: nuclear(v, radius),
        np.zeros((n, n)),
        1e-7,
    )


def lasso(matrix, data, radius, free):
    """LARS, stopped where the 1-norm reaches the radius. Free columns are projected out first."""
    if free:
        held, (basis, upper) = matrix[:, :-free], np.linalg.qr(matrix[:, -free:])
        x = lasso(held - basis @ (basis.T @ held), data - basis @ (data @ basis), radius, 0)
        return np.r_[x, np.linalg.solve(upper, (data - held @ x) @ basis)]
    x, slopes = np.zeros(matrix.shape[1]), data @ matrix
    support, level = [int(abs(slopes).argmax())], abs(slopes).max()
    while True:
        signs, columns = np.sign(slopes[support]), matrix[:, support]
        d = np.linalg.solve(columns.T @ columns, signs)
        rates = (columns @ d) @ matrix
        with np.errstate(all="ignore"):
            joins = np.array([(level - slopes) / (1 - rates), (level + slopes) / (1 + rates)])
            drops = -x[support] / d
        joins[:, support] = np.inf
        joins[~(joins > 1e-11 * level)], drops[~(drops > 0)] = np.inf, np.inf
        joins, end = joins.min(axis=0), min(level, (radius - abs(x).sum()) / (signs @ d))
        t = min(joins.min(), drops.min(), end)
        x[support] += t * d
        slopes, level = slopes - t * rates, level - t
        if t == end:
            return x
        if t == drops.min():
            x[support.pop(int(drops.argmin()))] = 0
        else:
            support.append(int(joins.argmin()))


def nnls(matrix, data, total, weight):
    """Non-negative least squares, with a row of this `weight` that fixes the sum."""
    n = matrix.shape[1]
    rows, data = np.vstack([matrix.toarray(), np.full(n, weight)]), np.r_[data, weight * total]
    if weight and np.lib.NumpyVersion(scipy.__version__) < "1.15.0":
        # There `nnls` solves the normal equations, and can cycle in the heavy row's rounding.
        return optimize.lsq_linear(rows, data, (0, np.inf), "bvls", tol=1e-14).x
    return optimize.nnls(rows, data, maxiter=50 * n)[0]


def pixels(spectra, data):
    import daqp

    k, gram = spectra.shape[1], spectra.T @ spectra
    limits = np.ones((1, k)), np.ones(k + 1), np.r_[np.zeros(k), 1]
    senses = np.r_[np.zeros(k), 5].astype(np.intc)  # 5 marks an equality
    fits = [daqp.solve(gram, -g, *limits, senses, primal_tol=1e-10)[0] for g in data @ spectra]
    return np.concatenate(fits)


def matching(first, second, matrix):
    n = len(first)
    rows, columns = np.zeros(n), np.zeros(n)

    def project(y):
        """Dykstra's method on the dual, warm-started."""
        for _ in range(1000):
            x = np.maximum(y + rows[:, None] + columns, 0)
            a, b = 1 - x.sum(axis=1), 1 - x.sum(axis=0)
            if max(abs(a).max(), abs(b).max()) < 1e-11:
                break
            rows[:] += (a - a.sum() / (2 * n)) / n
            columns[:] += (b - a.sum() / (2 * n)) / n
        return x

    def gradient(x):
        residual = first @ x - x @ second
        return first @ residual - residual @ second

    return fista(gradient, project, np.full((n, n), 1 / n), squared_norm(matrix), 1e-8).ravel()


def tensors(design, data):
    """Each voxel by itself, as L Lᵀ with a triangular L."""
    lower, forms = np.tril_indices(3), design.reshape(-1, 3, 3)

    def factor(p):
        triangle = np.zeros((3, 3))
        triangle[lower] = p
        return triangle

    def signal(p):
        return np.exp(-design @ (factor(p) @ factor(p).T).ravel())

    def jac(p, y):
        return -2 * signal(p)[:, None] * (forms @ factor(p))[:, *lower]

    start = (0.5**0.5 * np.eye(3))[lower]
    fits = [
        factor(optimize.leastsq(lambda p, y: signal(p) - y, start, (y,), jac, full_output=True)[0])
        for y in data
    ]
    return np.concatenate([(triangle @ triangle.T).ravel() for triangle in fits])


def _conic(residual, variable, rules=(), weight=1, solver="CLARABEL", **options):
    import cvxpy as cp

    cp.Problem(cp.Minimize(weight * cp.sum_squares(residual)), list(rules)).solve(solver, **options)
    return variable.value


def centred_gram(matrix, data, n):
    import cvxpy as cp

    x, centring = cp.Variable((n, n), PSD=True), np.eye(n) - 1 / n
    return centring @ _conic(matrix @ cp.vec(x, "C") - data, x, weight=1e3) @ centring


def cones(matrix, data):
    import cvxpy as cp

    x = cp.Variable(matrix.shape[1])
    forces = cp.reshape(x, (-1, 3), order="C")
    return _conic(matrix @ x - data, x, [cp.SOC(forces[:, 0], forces[:, 1:], axis=1)])


def stochastic(before, after):
    import cvxpy as cp

    (basis, upper), x = np.linalg.qr(before), cp.Variable((before.shape[1],) * 2, nonneg=True)
    return _conic(upper @ x - basis.T @ after, x, [cp.sum(x, axis=1) == 1], 1e4).ravel()


def total_variation(matrix, data, radius):
    import cvxpy as cp

    x = cp.Variable(matrix.shape[1])
    return _conic(matrix @ x - data, x, [cp.tv(x) <= radius])


def state_with_rows(matrix, data, rows, levels, n):
    import cvxpy as cp

    x = cp.Variable((n, n), hermitian=True)
    flat = cp.vec(x, "C")
    rules = [x >> 0, cp.real(cp.trace(x)) == 1, cp.real(rows @ flat) == levels]
    return _conic(cp.real(matrix @ flat) - data, x, rules, 1e-3, "SCS", eps=1e-9)


# --- Ceres, through pycolmap, and GTSAM. Each gives a call that solves, with its set-up done.

FLIP = np.diag([1.0, -1, -1])  # the files' cameras look down -z, and COLMAP's down +z


def ceres(scene):
    """Dense Schur and a function tolerance of 1e-8. The call returns the cost."""
    import pycolmap

    pycolmap.logging.minloglevel = 2
    model, tracks = pycolmap.Reconstruction(), [pycolmap.Track() for _ in scene.points]
    for k, camera in enumerate(scene.cameras):
        lens = [camera[6], 0, 0, *camera[7:]]
        model.add_camera_with_trivial_rig(
            pycolmap.Camera(model="RADIAL", width=2000, height=2000, params=lens, camera_id=k + 1)
        )
        seen = np.flatnonzero(scene.camera == k)
        image = pycolmap.Image(
            name=str(k), keypoints=scene.pixels[seen] * [1, -1], camera_id=k + 1, image_id=k + 1
        )
        turn = pycolmap.Rotation3d(FLIP @ Rotation.from_rotvec(camera[:3]).as_matrix())
        model.add_image_with_trivial_frame(image, pycolmap.Rigid3d(turn, FLIP @ camera[3:6]))
        for place, point in enumerate(scene.point[seen]):
            tracks[point].add_element(k + 1, place)
    for point, track in zip(scene.points, tracks):
        model.add_point3D(point, track)
    config, options = pycolmap.BundleAdjustmentConfig(), pycolmap.BundleAdjustmentOptions()
    for k in range(len(scene.cameras)):
        config.add_image(k + 1)
    options.print_summary, options.ceres.auto_select_solver_type = False, False
    solver = options.ceres.solver_options
    solver.linear_solver_type = type(solver.linear_solver_type).DENSE_SCHUR
    solver.function_tolerance, solver.gradient_tolerance, solver.num_threads = 1e-8, 1e-10, 1
    solver.max_num_iterations = 500
    adjuster = pycolmap.create_default_bundle_adjuster(options, config, model)

    def solve(alive=model):  # the adjuster does not keep its model alive
        return adjuster.solve().ceres_summary.final_cost

    return solve


def gtsam(graph):
    """Gauss-Newton, which is its fastest method on these files. The call returns the cost."""
    import gtsam

    planar = graph.poses.shape[1] == 3
    between = gtsam.BetweenFactorPose2 if planar else gtsam.BetweenFactorPose3
    fixed = gtsam.NonlinearEqualityPose2 if planar else gtsam.NonlinearEqualityPose3
    order = [0, 1, 2] if planar else [3, 4, 5, 0, 1, 2]  # its rotations come first

    def pose(v):
        return gtsam.Pose2(*v) if planar else gtsam.Pose3(gtsam.Rot3.Expmap(v[3:]), v[:3])

    factors, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for i, j, z, information in zip(*graph[1:]):
        noise = gtsam.noiseModel.Gaussian.Information(information[np.ix_(order, order)])
        factors.add(between(int(i), int(j), pose(z), noise))
    factors.add(fixed(0, pose(graph.poses[0])))
    for k, values in enumerate(graph.poses):
        start.insert(k, pose(values))
    options = gtsam.GaussNewtonParams()
    options.setRelativeErrorTol(1e-6)
    options.setAbsoluteErrorTol(0)
    return lambda: factors.error(gtsam.GaussNewtonOptimizer(factors, start, options).optimize())
