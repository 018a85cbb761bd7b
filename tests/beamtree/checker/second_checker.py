"""A checker that follows docs/proofs.md, and imports nothing of beamtree.

It shows that the page is enough. It is for small cases: it uses dense matrices, lists the beam sets
of each region, and rounds to nearest. It takes the rules as result.json states them, and every cut
as given. `check` gives the proved bound, or fails an assertion.
"""

import base64
import gzip
import json
from collections import namedtuple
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
FIGURES = {  # the kind, the side and the power of the penalty, in the page's order
    "hot_tails": ("tail", 1, 0),
    "cold_tails": ("tail", -1, 0),
    "max_eud": ("eud", 1, 0),
    "min_eud": ("eud", -1, 0),
    "max_excess": ("excess", 1, 0),
    "max_shortfall": ("excess", -1, 0),
    "tail_overdose": ("tail", 1, 1),
    "tail_underdose": ("tail", -1, 1),
    "eud_overdose": ("eud", 1, 1),
    "eud_underdose": ("eud", -1, 1),
    "eud_squared_overdose": ("eud", 1, 2),
    "eud_squared_underdose": ("eud", -1, 2),
}
Figure = namedtuple("Figure", "kind side power a limit w rows f scenario voxels payer")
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


def power_mean(values, f, a):
    scale = values.max() if a > 0 else values.min()
    return scale and scale * (f @ (values / scale) ** a) ** (1 / a)


def cost(hinges, z):
    return sum(w * max(side * (z - r), 0) ** power for side, r, w, power in hinges)


def slope(hinges, z, way):
    """Just beside z, in the direction `way`."""
    active = (h for h in hinges if h[0] * (z - h[1]) > 0 or (z == h[1] and h[0] * way > 0))
    return sum(side * w * power * abs(z - r) ** (power - 1) for side, r, w, power in active)


class Problem:
    """Step 1."""

    def __init__(self, case, asked, apertures):
        prefixes = ["dose", *(f"scenario{s}" for s in range(1, 99) if f"scenario{s}_data" in case)]
        parts = (
            tuple(case[f"{s}_{key}"] for key in ("data", "indices", "indptr")) for s in prefixes
        )
        doses = [sparse.csc_array(each, tuple(case["dose_shape"])).toarray() for each in parts]
        dose, count = doses[0], len(doses)
        opening = matrix(apertures, dose.shape[1]) if apertures else np.eye(dose.shape[1])
        kept, renumbered = np.unique(case["structure_voxels"], return_inverse=True)
        self.opening, self.doses = opening, [each[kept] @ opening.T for each in doses]
        self.beam, self.beams = case["beamlet_beam"][opening.argmax(1)], len(case["beam_gantry"])
        self.most = spread(asked.get("max_intensity", inf), self.beams)[self.beam]
        self.own_cost = opening @ spread(asked.get("cost", 0), dose.shape[1])
        self.constant, self.highest = asked.get("constant", 0), np.full((count, len(kept)), inf)
        self.rows, self.lower, self.upper, self.hinges, self.payer = [], [], [], [], []
        self.extremes, self.figures = [], []
        has_worst = any(goal.get("robust") == "worst" for goal in asked["structures"].values())
        self.scenarios = count * has_worst
        self.voxel_cost = np.zeros((self.scenarios + 1, count, len(kept)))  # the objective's last
        self.add(self.doses[0])
        for name, goal in asked["structures"].items():
            number = list(case["structure_names"]).index(name)
            at = slice(*case["structure_indptr"][number : number + 2])
            f = case.get("structure_volumes", np.ones(len(renumbered)))[at].astype(float)
            outside = case["structure_outside"][number] if "structure_outside" in case else 0
            chances = case.get("probabilities", np.full(count, 1 / count))
            for s, chance in enumerate(chances if "robust" in goal else [1]):
                share, payer = (1, s) if goal.get("robust") == "worst" else (chance, -1)
                self.add_structure(
                    goal, renumbered[at], f / f.sum() * (1 - outside), s, share, payer
                )
        for own in asked.get("rows", ()):
            if isinstance(given := own["coefficients"], dict):
                parts = given["data"], given["indices"], given["indptr"]
                given = sparse.csr_array(parts, tuple(given["shape"])).toarray()
            rows = np.atleast_2d(given) @ opening.T
            limits = np.array(own.get("lower", -inf), float), np.array(own.get("upper", inf), float)
            if any(np.isfinite(each).any() for each in limits) or list(penalties(own)):
                self.add(rows, *limits, penalties(own))
            if (peak := own.get("peak")) and peak["weight"]:
                r = spread(peak["dose"], len(rows))
                self.extremes.append((rows, 1, r, peak["weight"], None, -1))
        self.c = np.einsum("psk,skj->pj", self.voxel_cost, self.doses)
        self.c[-1] += self.own_cost
        self.cases = [np.append(each, 1) for each in np.eye(self.scenarios)] or [np.ones(1)]
        self.is_signed = np.min(self.rows, axis=1) < 0
        for k in np.flatnonzero(~self.is_signed):
            self.hinges[k] = [h for h in self.hinges[k] if h[0] > 0 or h[1] > 0]

    def add(self, rows, lower=-inf, upper=inf, terms=(), share=1, payer=-1):
        count = len(rows)
        self.rows += list(rows)
        self.lower += list(spread(lower, count))
        self.upper += list(spread(upper, count))
        self.hinges += [[] for _ in rows]
        self.payer += [payer] * count
        for each, power, side in terms:
            for hinges, r in zip(self.hinges[-count:], spread(each["dose"], count), strict=True):
                hinges.append((side, r, share * each["weight"], power))

    def add_structure(self, goal, voxels, f, s, share, payer):
        count, rows, places = len(voxels), self.doses[s][voxels], voxels
        hinges, on_mean = (list(penalties(goal, key)) * bool(share) for key in ("", "mean_"))
        self.voxel_cost[payer, s, voxels] += share * goal.get("weight", 0) * f
        low, high = spread(goal.get("min_dose", 0), count), spread(goal.get("max_dose", inf), count)
        self.highest[s, voxels] = np.minimum(self.highest[s, voxels], high)
        if (s and (low.any() or np.isfinite(high).any())) or (hinges and (s or payer >= 0)):
            places = len(self.rows) + np.arange(count)
            self.add(rows, payer=payer)
        for i, k in enumerate(places if s else voxels):
            self.lower[k] = max(self.lower[k], low[i] or -inf)
            self.upper[k] = min(self.upper[k], high[i])
            for each, power, side in hinges:
                w = share * each["weight"] * (f[i] if each.get("by_volume", True) else 1 / count)
                self.hinges[places[i]].append((side, spread(each["dose"], count)[i], w, power))
        limits = goal.get("min_mean_dose") or -inf, goal.get("max_mean_dose", inf)
        if np.isfinite(limits).any() or on_mean:
            self.add([f @ rows], *limits, on_mean, share, payer)
        for side, key in (1, "max"), (-1, "min"):
            if weight := share * goal.get(f"{key}_dose_weight", 0):
                self.extremes.append((rows, side, np.zeros(count), weight, (s, voxels), payer))
        for key, (kind, side, power) in FIGURES.items():
            for each in goal.get(key, ()):
                a, limit = each.get("exponent") or each.get("percent", 0) / 100, each["dose"]
                if kind == "excess":
                    a, limit = limit, side * each["mean"] + (side < 0) * (1 - f.sum()) * limit
                if (w := share * each.get("weight", 0)) or not power:
                    term = Figure(kind, side, power, a, limit, w, rows, f, s, voxels, payer)
                    self.figures.append(term)

    def objective(self, x):
        """Infinite if it breaks a limit. Own rows are given the tolerance of doses."""
        z, costs = np.array(self.rows) @ x, self.c @ x
        is_met = np.all((np.subtract(self.lower, 1e-5) <= z) & (z <= np.add(self.upper, 1e-5)))
        is_met &= np.all((x >= 0) & (x <= self.most * (1 + 1e-6)))
        for t in self.figures:
            d = t.side * t.rows @ x
            if t.kind == "tail":
                value = min(v + t.f @ np.maximum(d - v, 0) / t.a for v in [0, *d])
            elif t.kind == "excess":
                value = t.f @ np.maximum(d - t.side * t.a, 0)
            else:
                value = t.side * power_mean(t.side * d, t.f, t.a)
            is_met &= bool(t.power) or value <= t.side * t.limit + 1e-5
            costs[t.payer] += t.w * max(value - t.side * t.limit, 0) ** t.power
        for rows, side, r, w, _, payer in self.extremes:
            costs[payer] += w * np.max(side * (rows @ x - r))
        np.add.at(costs, self.payer, list(map(cost, self.hinges, z)))
        return self.constant + max(costs @ each for each in self.cases) if is_met else inf


def extent(rows, u):
    return np.minimum(rows, 0) @ u, np.maximum(rows, 0) @ u


def box(p, stated, ceiling, rules):
    """Step 3: the bounds u and the cap."""
    a, hard = np.array(p.rows), p.most
    caps = [(a[k], max(p.upper[k], 0)) for k in np.flatnonzero(~p.is_signed)]
    hot = [t for t in p.figures if t.side > 0]
    caps += [(t.f @ t.rows, t.limit + t.a * (t.kind == "excess")) for t in hot if not t.power]
    for row, limit in caps:
        hard = np.minimum(hard, np.divide(limit, row, np.full(len(row), inf), where=row > 0))
    u = np.minimum(stated * (1 + HAIR), hard)
    least, most = extent(a, u)

    def is_dominated(j, shares):
        parts = [*shares * p.c[:, j]]
        parts += [
            shares[by] * w * np.min(side * rows[:, j]) for rows, side, _, w, _, by in p.extremes
        ]
        for k in np.flatnonzero(a[:, j]):
            z = a[k, j] * u[j] + (least[k] if a[k, j] > 0 else most[k])
            if z <= p.lower[k] if a[k, j] > 0 else z >= p.upper[k]:
                return False
            parts.append(shares[p.payer[k]] * a[k, j] * slope(p.hinges[k], z, -a[k, j]))
        is_cold = any(t.side < 0 and t.rows[:, j].any() for t in p.figures)
        helps = any(np.isfinite(lo if x[j] > 0 else up) for _, x, lo, up in rules if x.get(j))
        return not is_cold and not helps and sum(parts) >= -HAIR * np.abs(parts).sum()

    rest = [j for j in np.flatnonzero(u < hard) if not all(is_dominated(j, s) for s in p.cases)]
    if not rest:
        return u, inf
    shares = np.mean(p.cases, axis=0)
    linear, budget = shares @ p.c, ceiling - p.constant
    for rows, side, r, w, _, by in p.extremes:
        linear = linear + shares[by] * w * side * rows.mean(axis=0)
        budget += shares[by] * w * side * r.mean()
    for t in (t for t in hot if t.power):
        touch = (t.power == 2) * max(t.limit, 1)
        w = shares[t.payer] * t.w * (2 * touch or 1)
        linear, budget = linear + w * t.f @ t.rows, budget + w * (t.limit + touch / 2)
    rising = {
        k: [(1, r, shares[p.payer[k]] * w, power) for side, r, w, power in p.hinges[k] if side > 0]
        for k in np.flatnonzero(~p.is_signed)
    }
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
        self.p, self.c, self.u, self.constant = p, p.c, list(u), p.constant
        highest, self.euds = np.minimum(np.array(p.doses) @ u, p.highest), []
        for rows, side, r, w, voxels, payer in p.extremes:
            if voxels:
                base, top = 0, side * np.max(side * highest[voxels])
            else:
                base, top = (np.max(z - r) for z in extent(rows, u))
            self.constant += w * base
            self.add(rows, -np.ones((len(rows), 1)), side, r + base, [top - base])
            self.c[payer, -1] = side * w
        for t in p.figures:
            self.add_figure(t, highest[t.scenario, t.voxels])
        dearest, self.worst = self.measure(highest), len(p.rows) + np.arange(p.scenarios)
        if p.scenarios:
            floor = np.min(np.minimum(self.c[:-1], 0) @ self.u)
            self.add(self.c[:-1], -np.ones((p.scenarios, 1)), 1, floor, [max(dearest[:-1]) - floor])
            self.c[-1, -1], self.constant = 1, self.constant + floor
            dearest = self.measure(highest)
            self.high[self.worst] = floor
        parts = [self.constant, dearest[-1]]
        is_empty = np.any(self.low > self.high)
        self.dearest = -inf if is_empty else sum(parts) + 1e-9 * sum(np.abs(parts))

    def add_figure(self, t, tops):
        p, n, side, line = self.p, len(tops), t.side, t.f @ t.rows
        if t.kind == "tail":
            top = t.limit if side > 0 and not t.power else max(tops)
            beyond = np.minimum(tops, top * t.a / t.f) if side > 0 else [top] * n
            line = [*np.zeros(len(self.u)), 1, *side * t.f / t.a]
            self.add(t.rows, np.c_[-np.ones(n), -side * np.eye(n)], side, 0, [top, *beyond])
        elif t.kind == "excess":
            line = [*np.zeros(len(self.u)), *side * t.f]
            self.add(t.rows, -side * np.eye(n), side, t.a, tops if side > 0 else [t.a] * n)
        elif t.a != 1:
            self.euds.append((t, len(p.rows) + np.arange(n), len(p.rows) + n))
            p.add(t.rows)
            line = 0 * line
        end = (side > 0) * max(tops) * (1 + HAIR) if t.power else t.limit
        hinge = [({"dose": t.limit, "weight": t.w}, t.power, side)] * bool(t.power)
        p.add([np.array(line)], *((-inf, end) if side > 0 else (end, inf)), hinge, 1, t.payer)

    def measure(self, highest):
        """Sets the rows' ranges, and gives each payer's dearest cost."""
        p, count = self.p, len(self.p.beam)
        self.a = np.array([np.pad(row, (0, len(self.u) - len(row))) for row in p.rows])
        least, most = extent(self.a, np.multiply(self.u, 1 + HAIR))
        for _, rows, figure in self.euds:
            most[figure] = most[rows].max()
        self.low, self.high = np.maximum(p.lower, least), np.minimum(p.upper, most)
        by_column, by_voxel = np.maximum(self.c, 0) * self.u, np.tensordot(p.voxel_cost, highest)
        by_voxel[-1] += np.maximum(p.own_cost, 0) @ self.u[:count]
        found = by_column[:, count:].sum(1) + np.minimum(by_column[:, :count].sum(1), by_voxel)
        ends = np.maximum(*(list(map(cost, p.hinges, z)) for z in (self.low, self.high)))
        np.add.at(found, p.payer, ends)
        return found

    def add(self, rows, on_helpers, side, limit, uppers):
        gap = np.zeros((len(rows), len(self.u) - rows.shape[1]))
        self.p.add(np.c_[rows, gap, on_helpers], *((-inf, limit) if side > 0 else (limit, inf)))
        self.c, self.u = np.pad(self.c, ((0, 0), (0, len(uppers)))), [*self.u, *uppers]

    def bound(self, pi, cuts):
        r, b, v = self.c[-1] - pi @ self.a, self.constant, np.zeros(self.p.beams)
        pi, shares = pi.copy(), [*np.maximum(-pi[self.worst], 0), 1]
        for t, rows, figure in self.euds:
            amounts = np.maximum(-t.side * pi[rows], 0)
            pi[rows] += t.side * amounts
            pi[figure] = -t.side * power_mean(amounts / t.f, t.f, t.a / (t.a - 1))
        for (on_y, on_x, lower, upper), mu in cuts:
            r[list(on_x)] -= mu * np.array(list(on_x.values()))
            b, v = b + mu * (lower if mu > 0 else upper), v - mu * on_y
        for k in np.flatnonzero(pi):
            low, high, share = self.low[k], self.high[k], shares[self.p.payer[k]]
            hinges = [(side, knot, share * w, power) for side, knot, w, power in self.p.hinges[k]]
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
    may_need_dose = any(
        j >= len(u) or np.isfinite(lo if a > 0 else up)
        for _, x, lo, up in rules
        for j, a in x.items()
    )
    no_dose = inf if may_need_dose else p.objective(0 * u)
    model, proved = Relaxation(p, u), [cap]

    def close(region, duals, by=None):
        for y in region:
            bound = max(b + v @ y for b, v in duals)
            if bound > no_dose + HAIR * abs(no_dose):
                continue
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
