"""Ceres, through pycolmap, and GTSAM. Each gives a call that solves, with its set-up done."""

import numpy as np
from scipy.spatial.transform import Rotation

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
