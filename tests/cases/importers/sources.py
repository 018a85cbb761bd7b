"""Small files in each format, built from the formats' descriptions and not by the readers."""

import itertools
import json

import h5py
import numpy as np
from scipy import sparse
from scipy.io import savemat

X, Y, Z = 2.0 * np.arange(3) - 1, 3.0 * np.arange(4) + 10, 5.0 * np.arange(5) - 20
HOT_ROW = 1 + 4 * (2 + 3 * 3)  # iy = 1, ix = 2, iz = 3
HOT_POSITION = [3.0, 13.0, -5.0]


def cell(*rows):
    array = np.empty((len(rows), len(rows[0])), dtype=object)
    for i, j in np.ndindex(array.shape):
        array[i, j] = rows[i][j]
    return array


def save_mat(path, variables, version="7"):
    """Dicts are structs, lists of dicts struct arrays, and object arrays cells."""
    if version != "7.3":
        savemat(path, _for_scipy(variables), do_compression=version == "7", oned_as="column")
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        counter = itertools.count()
        for name, value in variables.items():
            _put(file, name, value, counter)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


def _for_scipy(value):
    if isinstance(value, dict):
        return {name: _for_scipy(member) for name, member in value.items()}
    if isinstance(value, list):
        array = np.empty((1, len(value)), dtype=[(name, object) for name in value[0]])
        for i, struct in enumerate(value):
            for name, member in struct.items():
                array[name][0, i] = _for_scipy(member)
        return array
    if isinstance(value, np.ndarray) and value.dtype == object:
        return cell(*[[_for_scipy(member) for member in row] for row in value])
    return value


def _put(group, name, value, counter):
    def references(parent, key, members):
        refs = group.file["#refs#"]
        dataset = parent.create_dataset(key, members.T.shape, dtype=h5py.ref_dtype)
        for i, j in np.ndindex(members.shape):
            dataset[j, i] = _put(refs, str(next(counter)), members[i, j], counter).ref
        return dataset

    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, member in value.items():
            _put(node, key, member, counter)
    elif isinstance(value, list):
        node, kind = group.create_group(name), "struct"
        for key in value[0]:
            references(node, key, cell([struct[key] for struct in value]))
    elif sparse.issparse(value):
        node, kind = group.create_group(name), "double"
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        node["jc"] = value.indptr.astype(np.uint64)
        if value.nnz:
            node["data"], node["ir"] = value.data, value.indices.astype(np.uint64)
    elif isinstance(value, str):
        units = np.frombuffer(value.encode("utf-16-le"), "<u2")
        node, kind = group.create_dataset(name, data=units[:, None]), "char"
    elif np.size(value) == 0:
        node, kind = group.create_dataset(name, data=np.zeros(2, np.uint64)), "double"
        node.attrs["MATLAB_empty"] = np.uint8(1)
    elif np.asarray(value).dtype == object:
        node, kind = references(group, name, value), "cell"
    else:
        node, kind = group.create_dataset(name, data=np.atleast_2d(np.transpose(value))), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def objective(name, *parameters, penalty=1.0):
    return {
        "className": f"DoseObjectives.matRad_{name}",
        "parameters": cell(parameters),
        "penalty": penalty,
    }


def constraint(name, *parameters):
    return {"className": f"DoseConstraints.matRad_{name}", "parameters": cell(parameters)}


def structure(name, rows, *objectives, kind="OAR", priority=1):
    """A row of cst, from rows counted from 0."""
    voxels = cell([np.array(rows, dtype=float) + 1])
    terms = cell(objectives) if objectives else np.zeros((0, 0))
    return [0.0, name, kind, voxels, {"Priority": float(priority)}, terms]


def grid(x, y, z):
    return {"x": x, "y": y, "z": z, "dimensions": np.array([len(y), len(x), len(z)], float)}


def matrad(dose=None, beam_of=(0, 1, 0, 1), gantry=(-10, 90), structures=None, grids=None):
    """A workspace of 3 fractions on a 3×4×5 grid. Ray r of beam b lies at (10r, 5b)."""
    if dose is None:
        dose = np.zeros((60, len(beam_of)))
        dose[HOT_ROW] = 1 + np.arange(len(beam_of))
        dose[0] = 0.125
    structures = structures or [
        structure("Hot", [HOT_ROW], objective("SquaredDeviation", 60.0), kind="TARGET"),
        structure("Body", range(60), objective("SquaredOverdosing", 30.0, penalty=5.0), priority=2),
    ]
    dose_grid, ct_grid = grids or (grid(X, Y, Z), grid(X, Y, Z))
    ray_of = [beam_of[:column].count(beam) for column, beam in enumerate(beam_of)]
    stf = [
        {
            "gantryAngle": float(angle),
            "couchAngle": 0.0,
            "radiationMode": "photons",
            "ray": [
                {"rayPos_bev": np.array([10.0 * ray, 0, 5 * beam])}
                for ray in range(beam_of.count(beam))
            ],
        }
        for beam, angle in enumerate(gantry)
    ]
    dij = {
        "physicalDose": cell([sparse.csc_array(dose)]),
        "beamNum": np.array(beam_of) + 1.0,
        "rayNum": np.array(ray_of) + 1.0,
        "numOfBeams": float(len(gantry)),
        "doseGrid": dose_grid,
        "ctGrid": ct_grid,
    }
    return {"dij": dij, "cst": cell(*structures), "stf": stf, "pln": {"numOfFractions": 3.0}}


def export(nx=3, ny=4):
    """As pyRadPlan saves a workspace, with 30 fractions. Voxel (ix, iy) gets 1 + ix + 10 iy Gy."""
    dose = np.zeros((nx * ny * 2, 4))
    for ix, iy in np.ndindex(nx, ny):
        quotient, remainder = divmod(ix + nx * iy, ny)
        dose[quotient + nx * remainder, 0] = 1 + ix + 10 * iy

    def term(name, parameters, penalty):
        return objective(name, penalty=penalty) | {"parameters": parameters}

    target = term("SquaredDeviation", 10.0, 2.0)
    ring = term("MeanDose", np.array(["20.0", "linear"]), 3.0)
    eud = term("EUD", np.array(["1.0", "0.5", "quadratic"]), 1.0)
    structures = [
        structure("PTV", [1 + ny * 2], target, kind="TARGET"),  # 13 Gy
        structure("Marker", [0], priority=2),
        structure("Ring", [0, 1, 2], ring, eud, kind="HELPER", priority=3),  # 1, 11 and 21 Gy
    ]
    axes = grid(np.arange(nx * 1.0), np.arange(ny * 1.0), np.arange(2.0))
    axes["dimensions"] = np.array([nx, ny, 2.0])
    workspace = matrad(dose, structures=structures, grids=(axes, axes))
    dij = workspace["dij"]
    dij.update(beamNum=dij["beamNum"] - 1, rayNum=dij["rayNum"] - 1, quantities="physical_dose")
    return workspace | {"pln": {"numOfFractions": 30.0}}


def trots_term(data_id, constraint, minimise, bound, kind=1, parameters=()):
    """With weight 2."""
    keys = "dataID", "IsConstraint", "Minimise", "Objective", "Type", "Weight"
    values = map(float, (data_id, constraint, minimise, bound, kind, 2))
    return dict(zip(keys, values, strict=True)) | {"Parameters": np.array(parameters, float)}


def trots():
    """Beams of 1 and 2 columns; a robust PTV, a dense Cord, a mean and a smoothing matrix."""
    nominal = np.array([[1.0, 2, 3], [4, 5, 6]])

    def matrix(name, a):
        return {"Name": name, "A": a, "b": 0.0, "c": 0.0}

    matrices = [
        matrix("Smoothing", np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 3]])),
        matrix("PTV", sparse.csc_array(np.vstack([nominal * (1 + s) for s in range(9)]))),
        matrix("Cord", nominal / 8),
        matrix("Cord (mean)", nominal.mean(axis=0, keepdims=True) / 8),
    ]
    patient = {
        "StructureNames": cell(["Cord", "PTV"]),
        "SampledVoxels": cell([np.ones((3, 2)), np.array([[1.0, 2], [3, 4], [5, 6]])]),
        "Offset": np.array([10.0, 20, 30]),
        "Resolution": np.array([1.0, 2, 3]),
        "Beams": {
            "BeamConfig": [{"Gantry": 200.0, "Couch": 0.0}, {"Gantry": 40.0, "Couch": 15.0}],
            "ElementIndex": np.array([1.0, 2]),
        },
    }
    problem = [
        trots_term(2, 1, 0, 46),
        trots_term(2, 1, 1, 49),
        trots_term(2, 1, 1, 0.5, kind=4, parameters=(45, 0.8)),
        trots_term(4, 1, 1, 20),
        trots_term(3, 0, 1, 10),
        trots_term(1, 0, 1, 0, kind=2),
    ]
    return {"data": {"matrix": matrices}, "patient": patient, "problem": problem}


def cort(folder, version="7"):
    """Three beams of two columns on the 3×4×5 grid. A beam's hot dose is 100 + its angle."""
    folder.mkdir(exist_ok=True)
    for gantry, couch in (100, 0), (20, 0), (4, -30):
        dose = np.zeros((60, 2))
        dose[HOT_ROW] = 100 + gantry
        stem = f"Gantry{gantry}_Couch{couch}"
        save_mat(folder / f"{stem}_D.mat", {"D": sparse.csc_array(dose)}, version)
        places = {"x": np.array([1.0, 2]), "y": np.array([7.0, 7])}
        save_mat(folder / f"{stem}_BEAMINFO.mat", places, version)
    save_mat(folder / "PTV_68_VOILIST.mat", {"v": np.array([HOT_ROW + 1])}, version)
    save_mat(folder / "BODY_VOILIST.mat", {"v": np.arange(1, 61)}, version)
    values = [3, 4, 5, -0.1, 1.0, -2.0, 0.2, 0.3, 0.5, "0, 0, 0"]
    (folder / "CTVOXEL_INFO.txt").write_text("".join(f"a -> b = {value}\n" for value in values))
    return folder


def portpy(folder):
    """A CT of 1×2×4 (z, y, x). Row 1 has three CT voxels, row 2 one, and row 3 two."""
    (folder / "Beams").mkdir(parents=True)
    with h5py.File(folder / "Data.h5", "w") as file:
        file["map"] = [[[1, 1, 1, 2], [3, 3, -1, 0]]]
        file["PTV"] = np.array([[[1, 1, 1, 1], [0, 0, 0, 0]]], np.uint8)
        file["Lung"] = np.array([[[0, 0, 1, 0], [1, 1, 1, 0]]], np.uint8)
        file["Outside"] = np.array([[[0, 0, 0, 0], [0, 0, 0, 1]]], np.uint8)
    described = {
        "OptimizationVoxels_MetaData.json": {
            "ct_voxel_resolution_xyz_mm": [1, 2, 3],
            "ct_to_dose_voxel_map_File": "Data.h5/map",
        },
        "CT_MetaData.json": {"origin_xyz_mm": [10, 20, 30]},
        "PlannerBeams.json": {"IDs": [10]},
        "StructureSet_MetaData.json": [
            {"name": name, "structure_mask_3d_File": f"Data.h5/{name}"}
            for name in ("PTV", "Lung", "Outside")
        ],
    }
    for beam in 10, 2:
        data = f"Beam_{beam}_Data.h5"
        with h5py.File(folder / "Beams" / data, "w") as file:
            file["sparse"] = [[1, 0, beam], [2, 0, 1.0]]  # the last row and column are empty
            file["beamlets/x"], file["beamlets/y"] = [[-2.5], [2.5]], [[5.0], [5.0]]
        described[f"Beams/Beam_{beam}_MetaData.json"] = {
            "ID": beam,
            "gantry_angle": 35,
            "couch_angle": 0,
            "influenceMatrixSparse_File": f"{data}/sparse",
            "beamlets": {f"position_{a}_mm_File": f"{data}/beamlets/{a}" for a in "xy"},
        }
    for name, content in described.items():
        (folder / name).write_text(json.dumps(content))
    return folder


def lung(folder, outline=None):
    """A PortPy patient of 2 × 9 × 9 CT voxels (z, y, x), 2 mm wide and 4 mm thick.

    Only the first slice is in the box, with row 9y + x. The PTV is its centre, and the lung the
    line x = 0 in both slices. Two beams have 3 × 2 beamlets of 5 mm, in reading order. Each gives
    row r a dose of r / 100 Gy a fraction.
    """
    (folder / "Beams").mkdir(parents=True)
    masks = {name: np.zeros((2, 9, 9), np.uint8) for name in ("PTV", "GTV", "LUNG", "BODY")}
    masks["PTV"][0, 4, 4] = masks["GTV"][0, 4, 4] = masks["LUNG"][:, :, 0] = 1
    masks["BODY"][:, :, :8] = 1
    with h5py.File(folder / "Data.h5", "w") as file:
        file.update(masks, map=np.stack([np.arange(81).reshape(9, 9), np.full((9, 9), -1)]))
    described = {
        "OptimizationVoxels_MetaData.json": {
            "ct_voxel_resolution_xyz_mm": [2, 2, 4],
            "ct_origin_xyz_mm": [0, 0, 0],
            "ct_to_dose_voxel_map_File": "Data.h5/map",
        },
        "StructureSet_MetaData.json": [
            {"name": name, "structure_mask_3d_File": f"Data.h5/{name}"} for name in masks
        ],
    }
    described["StructureSet_MetaData.json"][2] |= {"fraction_of_vol_in_calc_box": 0.5}
    beamlets = {
        "position_x_mm": [-5.0, 0, 5] * 2,
        "position_y_mm": [2.5] * 3 + [-2.5] * 3,
        "width_mm": [5.0] * 6,
        "height_mm": [5.0] * 6,
    }
    for beam in 0, 1:
        data = f"Beam_{beam}_Data.h5"
        with h5py.File(folder / "Beams" / data, "w") as file:
            file.update(beamlets, sparse=[[r, c, r / 100] for r, c in np.ndindex(81, 6)])
            file["outlines/PTV/0"] = [[0.0, 0]] if outline is None else outline
        described[f"Beams/Beam_{beam}_MetaData.json"] = {
            "ID": beam,
            "gantry_angle": 90 * beam,
            "couch_angle": 0,
            "influenceMatrixSparse_File": f"{data}/sparse",
            "beamlets": {f"{key}_File": f"{data}/{key}" for key in beamlets},
        } | ({} if outline is None else {"BEV_structure_contour_points_File": f"{data}/outlines"})
    for name, content in (described | protocol()).items():
        (folder / name).write_text(json.dumps(content))
    return folder


def criterion(kind, name, limits, **parameters):
    return {
        "type": kind,
        "parameters": {"structure_name": name, **parameters},
        "constraints": limits,
    }


def protocol():
    """The two files for `lung`, by name: 20 Gy in 10 fractions."""
    rind = {"structure_def": "(PTV+2) - PTV"}
    objectives = [
        {"type": "quadratic-underdose", "structure_name": "PTV", "weight": 50, "dose_perc": 150},
        {
            "type": "quadratic-overdose",
            "structure_name": "PTV",
            "weight": 7,
            "dose_gy": "prescription_gy",
        },
        {"type": "linear-overdose", "structure_name": "LUNG", "weight": 9, "dose_gy": 1},
        {"type": "quadratic", "structure_name": "RIND", "weight": 3, **rind},
        {"type": "quadratic", "structure_name": "HEART", "weight": 3},
        {"type": "smoothness-quadratic", "weight": 10},
    ]
    criteria = [
        criterion("max_dose", "GTV", {"limit_dose_gy": 1}),
        criterion("max_dose", "RIND", {"limit_dose_gy": 5}, **rind),
        criterion("mean_dose", "LUNG", {"limit_dose_perc": 50, "goal_dose_gy": 1}),
        criterion("dose_volume_V", "LUNG", {"limit_volume_perc": 20}, dose_gy=20),
    ]
    own = [criterion("max_dose", "RIND", {"limit_dose_gy": "1.25*prescription_gy"}, **rind)]
    return {
        "criteria.json": {"pres_per_fraction_gy": 2, "num_of_fractions": 10, "criteria": criteria},
        "parameters.json": {"objective_functions": objectives, "constraints": own},
    }


def voxel_counts(case):
    return {name: len(part.voxels) for name, part in case.structures.items()}


def mean_dose(case, name, intensity=None):
    dose = case.dose @ (np.ones(case.dose.shape[1]) if intensity is None else intensity)
    return case.structures[name].fractions @ dose[case.structures[name].voxels]


def positions(case, name):
    return case.voxel_position[case.structures[name].voxels]
