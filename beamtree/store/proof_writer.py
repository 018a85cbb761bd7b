"""proof.jsonl.gz, described in docs/proofs.md."""

import base64
import hashlib
import math
import os
import zlib
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np
import orjson
from numpy.typing import ArrayLike
from scipy import sparse

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.events import (
    ROWS,
    RUNNERS_UP,
    Bounded,
    CutAdded,
    Event,
    Fate,
    NodeDone,
    Restarted,
)
from beamtree.bnb.io.serialise import Json
from beamtree.bnb.plugins.calls import PluginError
from beamtree.bnb.plugins.propagation import ReducedCostFixing
from beamtree.bnb.rows import Cut, Row
from beamtree.bnb.tree import Child
from beamtree.building.preparation import Prepared
from beamtree.cases.errors import InputError
from beamtree.cases.fingerprint import prescription_fingerprint
from beamtree.checker.proof_file import ARRAY_TYPES, FORMAT
from beamtree.cuts import neighbor
from beamtree.models.dual_bound import DualBound
from beamtree.models.formulation.apertures import opening_matrix
from beamtree.models.numeric.sparse import ByRow
from beamtree.models.row_store import Aggregates
from beamtree.problem import Problem

_LOCAL_CUTS = "local cuts"
_GZIP = 16 + zlib.MAX_WBITS
_RECENT = 16  # lists of working rows that are known by identity


class ProofWriter:
    """An observer. It only appends, and keeps nothing that a resumed run would need."""

    name = "proof"
    wants_proofs = True

    def __init__(self, path: Path, offset: int = 0) -> None:
        """A new file, or the rest of one from an `offset` that `sync` gave. May raise OSError."""
        if offset and not (path.is_file() and path.stat().st_size >= offset):
            raise InputError(f"{path}: cannot be continued: it is gone, or shorter than it was")
        self._path, self._file = path, path.open("r+b" if offset else "wb")
        self._file.truncate(self._file.seek(offset))
        self._member: zlib._Compress | None = None
        self._failure: OSError | None = None
        self._names: WeakKeyDictionary[Row, str] = WeakKeyDictionary()
        self._written: set[str] = set()
        self._cuts: set[str] = set()
        self._local_sources: dict[str, str] = {}  # by signature
        self._recent: OrderedDict[int, tuple[Ints, str, Ints, list[Row]]] = OrderedDict()

    def begin(self, problem: Problem, prepared: Prepared, separated: Iterable[Cut]) -> None:
        """Before the first event. `problem` is the user's, and `separated` are the cuts so far."""
        self._prepared, self._units = prepared, _Units(prepared)
        # The steps that the checker must be able to follow. All others are a plug-in's word.
        self._own = {"", ReducedCostFixing.name, RUNNERS_UP, *prepared.space.reasons.values()}
        self._own |= {neighbor.NAME} if prepared.neighbor_cuts else set()
        if not (prepared.strategy.separators or prepared.strategy.propagators):
            self._own.add(ROWS)
        if not self._file.tell():
            self._write(self._header(problem))
        self._know((neighbor.NAME, cut) for cut in prepared.neighbor_cuts)
        self._know([*prepared.cuts, *((cut.name, cut) for cut in separated)])

    def start_over(self) -> None:
        """Forget all that was written, for a search that begins again on another model."""
        self._file.truncate(self._file.seek(0))
        self._member = None
        for known in self._names, self._written, self._cuts, self._recent:
            known.clear()

    def __call__(self, event: Event | Bounded) -> None:
        try:
            match event:
                case Bounded(proof=DualBound() as proof):
                    self._write(self._bound(event, proof))
                case NodeDone():
                    self._write(self._node(event))
                case CutAdded() if event.cut.local:
                    self._local_sources[event.id] = event.source
                case CutAdded():
                    self._know([(event.source, event.cut)])
                case Restarted():
                    self._write({"type": "restart"})
        except OSError as error:  # a full disk is no plug-in's fault, and needs no traceback
            raise PluginError(f"{self._path}: cannot be written: {error.strerror}") from error

    def sync(self) -> int:
        """Put all so far on the disk as whole gzip members, and give the offset to resume at."""
        if self._failure:
            raise self._failure  # records are missing, so no offset matches the search's state
        if member := self._member:
            self._member = None
            self._put(member.flush())
        self._file.flush()
        os.fsync(self._file.fileno())
        return self._file.tell()

    def end(self, plans: Sequence[Floats]) -> None:
        """The last record, unless some are missing. `plans` have the searched columns."""
        if not self._failure:
            weights = [_packed(x[: self._units.columns]) for x in plans if self._prepared.pool]
            self._write({"type": "end", "plans": weights})
            self.sync()

    def close(self) -> None:
        """What has not been synced is of no use, so a failure to write it is none."""
        with suppress(OSError):
            self._file.close()

    def _header(self, problem: Problem) -> Json:
        model, pool, columns = self._prepared.data.model, self._prepared.pool, self._units.columns
        header = {
            "type": "proof",
            "format": FORMAT,
            "prescription": prescription_fingerprint(problem.prescription),
            "upper": _packed(model.x_upper[:columns]),
            "ceiling": _number(model.max_objective),
        }
        if pool:
            header["apertures"] = _matrix(opening_matrix(pool.apertures, pool.beamlets).T.tocsr())
        return header

    def _know(self, cuts: Iterable[tuple[str, Cut]]) -> None:
        """Cuts that hold in the whole tree, each after its source."""
        for source, cut in cuts:
            if (name := self._row(cut)) not in self._cuts:
                self._cuts.add(name)
                self._write({"type": "cut", "row": name, "source": source})

    def _write(self, record: Json) -> None:
        # Multipliers have runs of zeros and no other pattern, so a search for more is time lost.
        self._member = self._member or zlib.compressobj(1, wbits=_GZIP, strategy=zlib.Z_RLE)
        self._put(self._member.compress(orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE)))

    def _put(self, data: bytes) -> None:
        try:
            self._file.write(data)
        except OSError as error:
            self._failure = error
            raise

    def _bound(self, event: Bounded, proof: DualBound) -> Json:
        name, kept, cuts_in_table = self._working_rows(proof)
        multipliers = np.where(np.isfinite(proof.multipliers), proof.multipliers, 0)
        priced = [*proof.cuts]
        if cuts_in_table:
            at = np.delete(np.arange(len(multipliers)), kept)
            in_own_units = multipliers[at] * self._units.rows[proof.rows[at]]
            priced += zip(cuts_in_table, in_own_units.tolist(), strict=True)
        priced = [(row, float(multiplier)) for row, multiplier in priced if multiplier]
        record = {
            "type": "bound",
            "node": event.node,
            "after": event.fixings,
            "bound": _number(event.bound),
            "rows": name,
            "multipliers": _packed(multipliers[kept]),
        }
        if priced:
            record["cuts"] = [(self._row(row), _number(multiplier)) for row, multiplier in priced]
        # Local cuts, and a worker's own multiple of a global one.
        held = dict.fromkeys(row for row, _ in priced if row in event.rows or _is_global(row))
        held |= dict.fromkeys(row for row in event.rows if not row.x)
        if new := [r for r in held if isinstance(r, Cut) and self._row(r) not in self._cuts]:
            record["assumes"] = [(self._row(cut), self._whose(cut)) for cut in new]
        return record

    def _whose(self, local: Cut) -> str:
        """A nameless cut from before a resume has lost its source."""
        return local.name or self._local_sources.get(local.signature(), _LOCAL_CUTS)

    def _node(self, node: NodeDone) -> Json:
        fixings = [(beam, value, *self._grounds(reason)) for beam, value, reason in node.fixings]
        record = {"type": "node", "node": node.id, "fate": node.fate.value, "fixings": fixings}
        if node.children:
            parts: list[tuple[int, ...]] = []
            record["children"] = [self._child(*each, parts) for each in node.children]
            if parts:
                record["parts"] = parts
            moves = [child.single_fixing for _, child in node.children]
            if len(moves) == 2 and moves[0] and moves[1] == (moves[0][0], 1 - moves[0][1]):
                return record
        is_unexplained = node.fate is Fate.EXCLUDED and not node.reason
        if source := _LOCAL_CUTS if is_unexplained else self._source(node.reason):
            record["by"] = source
        return record

    def _grounds(self, reason: str) -> tuple[str, str | None]:
        source = self._source(reason)
        return "bound" if source or reason == ReducedCostFixing.name else "rows", source

    def _source(self, reason: str) -> str | None:
        return None if reason in self._own else _LOCAL_CUTS if reason == ROWS else reason

    def _child(self, number: int, child: Child, parts: list[tuple[int, ...]]) -> Json:
        """Of a split group it names the smaller part, which it adds to its node's `parts`."""
        rows = [self._row(row) for row in child.rows]
        record: Json = {"node": number, "on": child.on, "off": child.off, "rows": rows}
        if child.counts:
            part, share = min(child.counts, key=lambda each: (len(each.binaries), each.binaries))
            parts += [] if part in parts else [part]
            emptied = {beam for each in child.counts if not each.at_most for beam in each.binaries}
            record["off"] = [beam for beam in child.off if beam not in emptied]
            record["count"] = parts.index(part), share
        return record

    def _row(self, row: Row) -> str:
        if (name := self._names.get(row)) is None:
            (y_at, y_by), (x_at, x_by) = row.y_terms, row.x_terms
            record: Json = {"y": {"at": y_at.tolist(), "values": y_by.tolist()}}
            if len(x_at):
                values = x_by * self._units.of_columns[x_at]
                record["x"] = {"at": _packed(x_at), "values": _packed(values)}
            limits = {"lower": row.lower, "upper": row.upper}
            record |= {key: limit for key, limit in limits.items() if math.isfinite(limit)}
            if isinstance(row, Cut) and not row.valid:
                record["rule"] = True
            name = self._names[row] = self._define("row", record)
        return name

    def _working_rows(self, proof: DualBound) -> tuple[str, Ints, list[Row]]:
        """Their name, their places among the proof's rows, and the up-front cuts at the others."""
        if (known := self._recent.get(id(proof.rows))) is None:
            in_table = self._units.cuts
            is_cut = np.isin(proof.rows, list(in_table))
            kept, cuts = np.flatnonzero(~is_cut), [in_table[k] for k in proof.rows[is_cut].tolist()]
            shares = self._units.shares(proof.rows[kept], proof.aggregates)
            name = self._define("working rows", _matrix(shares))
            known = self._recent[id(proof.rows)] = proof.rows, name, kept, cuts
            if len(self._recent) > _RECENT:
                self._recent.popitem(last=False)
        self._recent.move_to_end(id(proof.rows))
        return known[1:]

    def _define(self, kind: str, content: Json) -> str:
        """Its name is a hash of its content, and so the same for workers and after a resume."""
        name = hashlib.blake2b(orjson.dumps(content), digest_size=9).hexdigest()
        if name not in self._written:
            self._written.add(name)
            self._write({"type": kind, "name": name, **content})
        return name


class _Units:
    """The model scales some rows and helper columns. A proof has them as the user gave them."""

    def __init__(self, prepared: Prepared) -> None:
        model, problem = prepared.data.model, prepared.problem
        self.columns = problem.case.dose.shape[1]
        self.rows, self.of_columns = np.ones(len(model.rows)), np.ones(model.columns)
        self.cuts = {k: row for row, k in model.cut_ids.items()}
        for block in model.rows.blocks:
            self.rows[block.ids.start : block.ids.stop] = block.scale
        if model.helper_scales is not None:
            self.of_columns[self.columns :] = model.helper_scales

    def shares(self, ids: Ints, aggregates: Sequence[Aggregates]) -> ByRow:
        """Each of these rows of the store, as a combination of the rows of the proof's table."""
        count = len(self.rows)
        places = [np.flatnonzero(ids < count)]
        entries = np.ones(len(places[0])), ids[places[0]], np.arange(len(places[0]) + 1)
        parts: list[ByRow] = [sparse.csr_array(entries, shape=(len(places[0]), count))]
        for first, shares in aggregates:
            if len(at := np.flatnonzero((ids >= first) & (ids < first + shares.shape[0]))):
                places.append(at)
                parts.append(shares[ids[at] - first])
        shares = parts[0]
        if len(parts) > 1:
            shares = sparse.csr_array(sparse.vstack(parts))[np.argsort(np.concatenate(places))]
        shares.data *= self.rows[shares.indices]
        return shares


def _is_global(row: Row) -> bool:
    return isinstance(row, Cut) and not row.local


def _matrix(rows: ByRow) -> Json:
    lengths, at = np.diff(rows.indptr), rows.indices
    return {"lengths": _packed(lengths), "at": _packed(at), "values": _packed(rows.data)}


def _packed(values: ArrayLike) -> str:
    """In the shortest type that loses nothing."""
    array, kind = np.asarray(values), "i4"
    if array.dtype.kind == "f":
        with np.errstate(over="ignore"):
            kind = "f4" if (array.astype(np.float32) == array).all() else "f8"
    return f"{kind}:{base64.b64encode(array.astype(ARRAY_TYPES[kind]).tobytes()).decode()}"


def _number(value: float) -> float | str:
    return float(value) if math.isfinite(value) else "inf" if value > 0 else "-inf"
