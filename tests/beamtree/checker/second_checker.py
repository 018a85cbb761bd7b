"""A checker that follows docs/proofs.md, and imports nothing of beamtree.

It shows that the page is enough. It is for small cases: it uses dense matrices, lists the beam sets
of each region, and rounds to nearest. It takes the rules as result.json states them, and every cut
as given. `check` gives the proved bound, or fails an assertion.
"""

import base64
import gzip
import json
from itertools import combinations

import numpy as np
from numpy import inf
from scipy import sparse

KINDS = {
    "underdose": (1, [-1]),
    "overdose": (1, [1]),
    "squared_underdose": (2, [-1]),
    "squared_overdose": (2, [1]),
    "squared_deviation": (2, [-1, 1]),
}
HAIR = 1e-12  # stands in for the page's rounding margins


def array(given):
    if isinstance(given, str):
        return np.frombuffer(base64.b64decode(given[3:]), f"<{given[:2]}").astype(float)
    return np.array(given, float)


def matrix(given, width):
    lengths, at = (array(given[key]).astype(int) for key in ("lengths", "at"))
    dense = np.zeros((len(lengths), width))
    np.add.at(dense, (np.repeat(range(len(lengths)), lengths), at), array(given["values"]))
    return dense


def spread(given, count):
    return np.broadcast_to(np.array(given, float), count).copy()


def penalties(table, prefix=""):
    for kind, (power, sides) in KINDS.items():
        given = table.get(prefix + kind) or []
        for each in [given] if isinstance(given, dict) else given:
            yield from ((each, power, side) for side in sides if each["weight"])


def cost(hinges, z):
    return sum(w * max(side * (z - r), 0) ** power for side, r, w, power in hinges)


def slope(hinges, z, way):
    """Just beside z, in the direction `way`."""
    active = (h for h in hinges if h[0] * (z - h[1]) > 0 or (z == h[1] and h[0] * way > 0))
    return sum(side * w * power * abs(z - r) ** (power - 1) for side, r, w, power in active)


class Problem:
    """Step 1."""

    def __init__(self, case, asked, apertures):
        parts = (case[f"dose_{key}"] for key in ("data", "indices", "indptr"))
        dose = sparse.csc_array(tuple(parts), tuple(case["dose_shape"])).toarray().astype(float)
        opening = matrix(apertures, dose.shape[1]) if apertures else np.eye(dose.shape[1])
        kept, renumbered = np.unique(case["structure_voxels"], return_inverse=True)
        self.opening, self.dose = opening, dose[kept] @ opening.T
        self.beam, self.beams = case["beamlet_beam"][opening.argmax(1)], len(case["beam_gantry"])
        self.most = spread(asked.get("max_intensity", inf), self.beams)[self.beam]
        self.own_cost = opening @ spread(asked.get("cost", 0), dose.shape[1])
        self.constant, self.voxel_cost = asked.get("constant", 0), np.zeros(len(kept))
        self.rows, self.lower, self.upper, self.hinges = [], [], [], []
        self.extremes, self.tails = [], []
        self.add(self.dose)
        for name, goal in asked["structures"].items():
            number = list(case["structure_names"]).index(name)
            at = slice(*case["structure_indptr"][number : number + 2])
            f = case.get("structure_volumes", np.ones(len(renumbered)))[at].astype(float)
            outside = case["structure_outside"][number] if "structure_outside" in case else 0
            self.add_structure(goal, renumbered[at], f / f.sum() * (1 - outside))
        for own in asked.get("rows", ()):
            if isinstance(given := own["coefficients"], dict):
                parts = given["data"], given["indices"], given["indptr"]
                given = sparse.csr_array(parts, tuple(given["shape"])).toarray()
            rows = np.atleast_2d(given) @ opening.T
            limits = np.array(own.get("lower", -inf), float), np.array(own.get("upper", inf), float)
            if any(np.isfinite(each).any() for each in limits) or list(penalties(own)):
                self.add(rows, *limits, penalties(own))
            if (peak := own.get("peak")) and peak["weight"]:
                self.extremes.append((rows, 1, spread(peak["dose"], len(rows)), peak["weight"], []))
        self.c = self.own_cost + self.voxel_cost @ self.dose
        self.is_signed = np.min(self.rows, axis=1) < 0
        for k in np.flatnonzero(~self.is_signed):
            self.hinges[k] = [h for h in self.hinges[k] if h[0] > 0 or h[1] > 0]

    def add(self, rows, lower=-inf, upper=inf, terms=()):
        count = len(rows)
        self.rows += list(rows)
        self.lower += list(spread(lower, count))
        self.upper += list(spread(upper, count))
        self.hinges += [[] for _ in rows]
        for each, power, side in terms:
            for hinges, r in zip(self.hinges[-count:], spread(each["dose"], count), strict=True):
                hinges.append((side, r, each["weight"], power))

    def add_structure(self, goal, voxels, f):
        count, rows = len(voxels), self.dose[voxels]
        self.voxel_cost[voxels] += goal.get("weight", 0) * f
        low, high = spread(goal.get("min_dose", 0), count), spread(goal.get("max_dose", inf), count)
        for i, k in enumerate(voxels):
            self.lower[k] = max(self.lower[k], low[i] or -inf)
            self.upper[k] = min(self.upper[k], high[i])
            for each, power, side in penalties(goal):
                w = each["weight"] * (f[i] if each.get("by_volume", True) else 1 / count)
                self.hinges[k].append((side, spread(each["dose"], count)[i], w, power))
        limits = goal.get("min_mean_dose") or -inf, goal.get("max_mean_dose", inf)
        if np.isfinite(limits).any() or list(penalties(goal, "mean_")):
            self.add([f @ rows], *limits, penalties(goal, "mean_"))
        for side, key, tails in (1, "max", "hot"), (-1, "min", "cold"):
            if weight := goal.get(f"{key}_dose_weight"):
                self.extremes.append((rows, side, np.zeros(count), weight, list(voxels)))
            for tail in goal.get(f"{tails}_tails", ()):
                self.tails.append((voxels, f, side, tail["percent"] / 100, tail["dose"]))

    def objective(self, x):
        """Of a plan that keeps the limits. Own rows are given the tolerance of doses."""
        z = np.array(self.rows) @ x
        assert np.all((np.subtract(self.lower, 1e-5) <= z) & (z <= np.add(self.upper, 1e-5)))
        assert np.all((x >= 0) & (x <= self.most * (1 + 1e-6)))
        for voxels, f, side, p, limit in self.tails:
            d = side * z[voxels]
            assert min(t + f @ np.maximum(d - t, 0) / p for t in [0, *d]) <= side * limit + 1e-5
        peaks = sum(w * np.max(side * (rows @ x - r)) for rows, side, r, w, _ in self.extremes)
        return self.constant + self.c @ x + sum(map(cost, self.hinges, z)) + peaks


def extent(rows, u):
    return np.minimum(rows, 0) @ u, np.maximum(rows, 0) @ u


def box(p, stated, ceiling, rules):
    """Step 3: the bounds u and the cap."""
    a, hard = np.array(p.rows), p.most
    caps = [(a[k], max(p.upper[k], 0)) for k in np.flatnonzero(~p.is_signed)]
    caps += [(f @ p.dose[voxels], dose) for voxels, f, side, _, dose in p.tails if side > 0]
    for row, limit in caps:
        hard = np.minimum(hard, np.divide(limit, row, np.full(len(row), inf), where=row > 0))
    u = np.minimum(stated * (1 + HAIR), hard)
    least, most = extent(a, u)

    def is_dominated(j):
        parts = [p.c[j], *(w * np.min(side * rows[:, j]) for rows, side, _, w, _ in p.extremes)]
        for k in np.flatnonzero(a[:, j]):
            z = a[k, j] * u[j] + (least[k] if a[k, j] > 0 else most[k])
            if z <= p.lower[k] if a[k, j] > 0 else z >= p.upper[k]:
                return False
            parts.append(a[k, j] * slope(p.hinges[k], z, -a[k, j]))
        is_cold = any(side < 0 and p.dose[voxels, j].any() for voxels, _, side, _, _ in p.tails)
        helps = any(np.isfinite(lo if x[j] > 0 else up) for _, x, lo, up in rules if x.get(j))
        return not is_cold and not helps and sum(parts) >= -HAIR * np.abs(parts).sum()

    if not (rest := [j for j in np.flatnonzero(u < hard) if not is_dominated(j)]):
        return u, inf
    linear = p.c + sum(w * side * rows.mean(axis=0) for rows, side, _, w, _ in p.extremes)
    rising = {k: [h for h in p.hinges[k] if h[0] > 0] for k in np.flatnonzero(~p.is_signed)}
    budget = ceiling - p.constant + sum(w * side * r.mean() for _, side, r, w, _ in p.extremes)
    for j in np.flatnonzero(linear < 0):
        low, turn = 0, min(hard[j], 1e20)
        for _ in range(120):
            t = (low + turn) / 2
            rise = sum(a[k, j] * slope(h, a[k, j] * t, 1) for k, h in rising.items())
            low, turn = (low, t) if rise + linear[j] >= 0 else (t, turn)
        budget -= linear[j] * turn
    for j in rest:
        rise = sum(cost(h, a[k, j] * u[j]) - cost(h, 0) for k, h in rising.items())
        assert linear[j] * u[j] + rise > budget, f"column {j} has no reason for its bound"
    return u, ceiling


class Relaxation:
    """Steps 4 and 5. It adds the helpers' rows to the problem."""

    def __init__(self, p, u):
        self.p, self.c, self.u, self.constant, count = p, list(p.c), list(u), p.constant, len(u)
        highest = np.minimum(p.dose @ u, p.upper[: len(p.dose)])
        for rows, side, r, w, voxels in p.extremes:
            if voxels:
                base, top = 0, side * np.max(side * highest[voxels])
            else:
                base, top = (np.max(z - r) for z in extent(rows, u))
            self.constant += w * base
            self.add(rows, -np.ones((len(rows), 1)), side, r + base)
            self.c, self.u = [*self.c, side * w], [*self.u, top - base]
        for voxels, f, side, part, dose in p.tails:
            n, tops = len(voxels), highest[voxels]
            self.add(p.dose[voxels], np.c_[-np.ones(n), -side * np.eye(n)], side, 0)
            self.add(np.zeros((1, count)), [[1, *side * f / part]], side, dose)
            self.c += [0] * (n + 1)
            self.u += (
                [dose, *np.minimum(tops, dose * part / f)] if side > 0 else [max(tops)] * (n + 1)
            )
        self.a = np.array([np.pad(row, (0, len(self.u) - len(row))) for row in p.rows])
        least, most = extent(self.a, np.multiply(self.u, 1 + HAIR))
        self.low, self.high = np.maximum(p.lower, least), np.minimum(p.upper, most)
        by_column = np.maximum(self.c, 0) * self.u
        by_voxel = p.voxel_cost @ highest + np.maximum(p.own_cost, 0) @ u
        ends = np.maximum(*(list(map(cost, p.hinges, z)) for z in (self.low, self.high)))
        parts = [self.constant, *by_column[count:], *ends, min(by_column[:count].sum(), by_voxel)]
        self.dearest = (
            -inf if np.any(self.low > self.high) else sum(parts) + 1e-9 * sum(np.abs(parts))
        )

    def add(self, rows, on_helpers, side, limit):
        gap = np.zeros((len(rows), len(self.u) - rows.shape[1]))
        self.p.add(np.c_[rows, gap, on_helpers], *((-inf, limit) if side > 0 else (limit, inf)))

    def bound(self, pi, cuts):
        r, b, v = self.c - pi @ self.a, self.constant, np.zeros(self.p.beams)
        for (on_y, on_x, lower, upper), mu in cuts:
            r[list(on_x)] -= mu * np.array(list(on_x.values()))
            b, v = b + mu * (lower if mu > 0 else upper), v - mu * on_y
        for k in np.flatnonzero(pi):
            hinges, low, high = self.p.hinges[k], self.low[k], self.high[k]
            points = [low, high, *(h[1] for h in hinges)]
            for z in points[:]:  # where the piece that starts at z is level
                squares = (h for h in hinges if h[3] == 2 and (z >= h[1]) == (h[0] > 0))
                if bend := sum(2 * h[2] for h in squares):
                    points.append(z - (slope(hinges, z, 1) + pi[k]) / bend)
            b += min(cost(hinges, z) + pi[k] * z for z in np.clip(points, low, high))
        gains, count = np.multiply(self.u, np.minimum(r, 0)), len(self.p.beam)
        return b + gains[count:].sum(), v + np.bincount(self.p.beam, gains[:count], len(v))


def read_proof(path, beams):
    with gzip.open(path) as file:
        header, *records, end = map(json.loads, file)
    rows, cuts, rules, shares, nodes, bounds = {}, set(), [], {}, {}, {}
    for each in records:
        if each["type"] == "row":
            on_y, on_x = np.zeros(beams), each.get("x", {"at": [], "values": []})
            on_y[array(each["y"]["at"]).astype(int)] = array(each["y"]["values"])
            on_x = dict(zip(array(on_x["at"]).astype(int), array(on_x["values"]), strict=True))
            row = on_y, on_x, each.get("lower", -inf), each.get("upper", inf)
            rules += [rows.setdefault(each["name"], row)] * each.get("rule", False)
        elif each["type"] == "cut":
            cuts.add(each["row"])
        elif each["type"] == "working rows":
            shares.setdefault(each["name"], each)
        elif each["type"] == "restart":
            nodes, bounds = {}, {}
        elif each["type"] == "node":
            nodes[each["node"]] = each
        else:
            kept = [b for b in bounds.get(each["node"], ()) if b["after"] <= each["after"]]
            bounds[each["node"]] = [*kept, each]
    return header, end, rows, cuts, rules, shares, nodes, bounds


def check(folder, floor=2e-9):
    """Steps 2 and 6. `floor` is F. A region is the array of its beam sets, one y in each row."""
    result = json.loads((folder / "result.json").read_text())
    settings, is_optimal = result["settings"], result["status"] == "optimal"
    with np.load(folder / settings["case"]["relative_path"]) as file:
        case, asked = dict(file), settings["problem"]
    beams = len(case["beam_gantry"])
    proof = read_proof(folder / "proof.jsonl.gz", beams)
    header, end, rows, cuts, rules, shares, nodes, bounds = proof
    p = Problem(case, settings["prescription"], header.get("apertures"))

    def within(region, on=(), off=(), names=()):
        keep = region[:, list(on)].all(axis=1) & ~region[:, list(off)].any(axis=1)
        for on_y, on_x, lower, upper in map(rows.get, names):
            keep &= bool(on_x) | ((lower <= region @ on_y) & (region @ on_y <= upper))
        return region[keep]

    sets = (s for n in range(asked["max_beams"] + 1) for s in combinations(range(beams), n))
    off = asked["forbid"] + result["set_up"]["eliminated"] * (asked["elimination_mode"] != "seed")
    root = np.array([np.isin(range(beams), s) for s in sets])
    root = within(root, [i - 1 for i in asked["require"]], [i - 1 for i in off], cuts)

    plans = [([i - 1 for i in each["beams"]], each["objective"]) for each in result["plans"]]
    for at, (on, objective) in enumerate(plans):
        with np.load(folder / "plan.npz") as file:
            x = file["intensities"][at]
        if "apertures" in header:
            x = next(w for w in map(array, end["plans"]) if np.allclose(w @ p.opening, x))
        assert set(p.beam[x > 0]) <= set(on) and len(within(root, on))
        assert abs(p.objective(x) - objective) <= 1e-9 * abs(objective) + floor / 10

    def cutoff(value):
        return value - max(settings["limits"]["gap"], 1e-7) * abs(value)

    def reaches(bound, value):
        return bound >= (value if value == inf else value - 1e-6 * abs(value) - floor)

    lowest = inf if result["status"] == "infeasible" else result["bound"]
    goal = lowest = max(
        -inf if lowest is None else lowest, cutoff(plans[0][1]) if is_optimal else -inf
    )
    if is_optimal and (top := settings["strategy"]["top"]) > 1:
        goal = max(goal, cutoff(plans[-1][1]) if len(plans) == top else inf)
    ceiling = float(header["ceiling"])
    u, cap = box(p, array(header["upper"]), min(ceiling, goal if goal > -inf else inf), rules)
    model, proved = Relaxation(p, u), [cap]

    def close(region, duals, by=None):
        for y in region:
            bound = max(b + v @ y for b, v in duals)
            bound = min(inf if bound > model.dearest else bound, cap)
            listed = (cutoff(value) for on, value in plans if is_optimal and y[on].all())
            if any(reaches(bound, max(value, lowest)) for value in [goal, *listed]):
                proved.append(bound)
            elif by is None:
                is_dear = "cost ceiling" in result["restrictions"] and reaches(bound, ceiling)
                assert is_dear, f"the beams {np.flatnonzero(y)} are bounded only by {bound}"

    def visit(number, region, duals, names, groups):
        node = nodes[number]
        for done, fixing in enumerate([*node["fixings"], None]):
            for each in (b for b in bounds.get(number, ()) if b["after"] == done):
                names = names | {name for name, _ in each.get("assumes", ())}
                region, priced = within(region, names=names), each.get("cuts", ())
                assert all(name in cuts | names for name, _ in priced)
                pi = array(each["multipliers"]) @ matrix(shares[each["rows"]], len(model.a))
                duals = [*duals, model.bound(pi, [(rows[name], mu) for name, mu in priced])]
            if fixing:
                beam, value, _, by = fixing
                close(region[region[:, beam] != value], duals, by)
                region = region[region[:, beam] == value]
        left = set(map(tuple, region))
        for child in node["children"] if node["fate"] == "branched" else ():
            own = within(region, child["on"], child["off"], child["rows"])
            shared = groups
            if "count" in child:
                part, share = set(node["parts"][child["count"][0]]), child["count"][1]
                ((group, count),) = (each for each in groups if part <= each[0])
                shared = [each for each in groups if each[0] != group]
                shared += [(part, share), (group - part, count - share)]
                for members, most in shared[-2:]:
                    own = own[own[:, list(members)].sum(axis=1) <= most]
            visit(child["node"], own, duals, names | set(child["rows"]), shared)
            left -= set(map(tuple, own))
        close(map(np.array, left), duals, node.get("by"))

    one_group = [(set(range(beams)), min(asked["max_beams"], beams))]
    visit(1, root, [model.bound(np.zeros(len(model.a)), [])], set(), one_group)
    return min(proved)
