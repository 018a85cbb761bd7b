"""The branch-and-bound loop."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic

import numpy as np

from bnb.arrays import FREE, OFF, ON, Floats
from bnb.bounder import Bounder, Relaxation, Solution, Space, Task, Work
from bnb.events import (
    RUNNERS_UP,
    Bounded,
    BoundMoved,
    Event,
    Fate,
    Finished,
    NewIncumbent,
    NodeDone,
    Progress,
)
from bnb.limits import Clock, SearchError, Status, Stopped, proves, relative_gap
from bnb.plugins.api import Context, Observer, Plugins, View
from bnb.plugins.calls import Broadcast, Guard, expect
from bnb.plugins.heuristics import Candidates, complete_node
from bnb.plugins.propagation import Propagation, Verdict, tightened
from bnb.plugins.separation import Separation
from bnb.state import State
from bnb.tree import Branch, Child, Node


@dataclass(slots=True, eq=False)
class Visit:
    node: Node  # a candidate's has the id 0 and no free binary
    started: float
    source: str = "relaxation"  # who gets the credit for a solution
    origin: int = 0  # the node at which a candidate was proposed
    rounds: int = 0
    bound_before_cuts: float | None = None
    relaxation: Relaxation | None = None
    work: Work = field(default_factory=Work)

    @property
    def is_candidate(self) -> bool:
        return self.node.id == 0

    def absorb(self, relaxation: Relaxation) -> None:
        self.relaxation = relaxation
        self.work = self.work.plus(relaxation.work)
        self.node.bound = max(self.node.bound, relaxation.bound)
        self.node.warm = relaxation.warm
        if self.bound_before_cuts is None:
            self.bound_before_cuts = self.node.bound

    def record(
        self, time: float, fate: Fate, reason: str, children: tuple[tuple[int, Child], ...] = ()
    ) -> NodeDone:
        node, relaxation = self.node, self.relaxation
        return NodeDone(
            id=node.id,
            parent=node.parent,
            depth=node.depth,
            branch=node.branch,
            created=node.created,
            started=self.started,
            time=time,
            fate=fate,
            reason=reason,
            bound=node.bound,
            bound_before_cuts=self.bound_before_cuts,
            exact=relaxation is not None and relaxation.exact,
            y=None if relaxation is None else relaxation.y,
            fixings=node.fixings,
            work=self.work,
            children=children,
        )


def spawn(state: State, parent: Node, y: Floats, branch: Branch, now: float) -> list[Node]:
    rises = state.pseudo_costs.rises(y)
    cheaper = np.minimum(rises[OFF], rises[ON])
    estimate = parent.bound + float(cheaper @ (parent.fixed == FREE))
    children = []
    for child in branch.children:
        state.last_id += 1
        node = Node(
            state.last_id,
            child.applied_to(parent.fixed),
            parent=parent.id,
            depth=parent.depth + 1,
            branch=child,
            rows=parent.rows + tuple(child.rows),
            bound=parent.bound,
            estimate=estimate,
            weight=parent.weight / len(branch.children),
            created=now,
            warm=parent.warm,
            data=dict(parent.data) if parent.data else None,
        )
        if move := single_fixing(child):
            binary, value = move
            node.distance = abs(value - float(y[binary]))
            node.estimate += float(rises[value, binary] - cheaper[binary])
        children.append(node)
    return children


def single_fixing(child: Child | None) -> tuple[int, int] | None:
    """The binary and its value, if a child fixes one and does nothing else."""
    if child is None or child.rows or len(child.on) + len(child.off) != 1:
        return None
    return (child.on[0], ON) if child.on else (child.off[0], OFF)


def all_but(used: list[int]) -> Branch:
    """Every way to go without at least one of these free binaries."""
    return Branch(tuple(Child(on=used[:k], off=(used[k],)) for k in range(len(used))))


def progress(state: State, time: float, depth: int) -> list[Event]:
    objective, bound, gap = _standing(state)
    statistics = state.statistics
    # The balanced-tree estimate lags and the closed gap leads; their mean does better than either.
    root_gap = statistics.root_gap
    closed = 1 - gap / root_gap if gap is not None and root_gap else 0.0
    done = min(max((state.discarded_weight + closed) / 2, 0.0), 1.0)
    waiting = len(state.open) + len(state.busy)
    events: list[Event] = []
    if bound is not None and (not statistics.bounds or bound > statistics.bounds[-1][1]):
        events.append(BoundMoved(time, bound))
    return [*events, Progress(time, statistics.nodes, waiting, depth, objective, bound, gap, done)]


def finish(
    state: State, emit: Broadcast, clock: Clock, stop: Status | None, error: str | None = None
) -> Finished:
    """Put the busy nodes back, and tell the observers what is left and how the search ended."""
    now = clock.elapsed
    state.open.readmit(state.busy.values())
    state.busy.clear()
    for node in sorted(state.open, key=lambda node: node.id):
        emit(Visit(node, now).record(now, Fate.OPEN, ""))
    end = _finished(state, clock.elapsed, stop, error)
    emit(end)
    if emit.failure and not end.error:
        return replace(end, status=Status.ERROR, error=str(emit.failure))
    return end


def _finished(state: State, time: float, stop: Status | None, error: str | None) -> Finished:
    """With no reason to `stop`, the tree is exhausted and must prove its claim."""
    objective, bound, gap = _standing(state)
    status = stop or (Status.INFEASIBLE if objective is None else Status.OPTIMAL)
    incumbents = state.incumbents
    if stop is None and not proves(state.discarded_bound, incumbents.cutoff, incumbents.noise):
        status = Status.ERROR
        error = "numerical trouble left a part of the search unproved; the bound still holds"
    return Finished(time, status, objective, bound, gap, error)


def _standing(state: State) -> tuple[float | None, float | None, float | None]:
    best, bound = state.incumbents.best, state.bound
    if not math.isfinite(bound):
        return (best.objective if best else None), None, None
    if best is None:
        return None, bound, None
    return best.objective, bound, relative_gap(best.objective, bound, state.incumbents.noise)


class Search(Generic[View]):
    """Minimises over the open nodes of `state`. `make_view` shows a node to the plug-ins.

    Each step does this:

    1. Fill the bounder: with the heuristics' candidates, then with the nodes that the selector
       names and the propagators let through.
    2. Let it work a little, and take back the tasks that it has decided.
    3. Settle each: adopt its solution, or prune, or separate and bound it again, or else run the
       heuristics, fix binaries and branch.
    """

    def __init__(
        self,
        space: Space,
        bounder: Bounder,
        plugins: Plugins[View],
        make_view: Callable[[Context, Node, Relaxation | None], View],
        state: State,
        clock: Clock,
    ) -> None:
        self.space, self.state, self.clock = space, state, clock
        self.emit = Broadcast(state.statistics, plugins.observers)
        self.selection = Guard(plugins.selection, "node selector", state.statistics)
        self.candidates = Candidates(space, state.statistics, plugins.heuristics, self.allows)
        self._bounder = bounder
        self._plugins = plugins
        self._make_view = make_view
        self._context = Context(space, state, self._probe, self.allows)
        self._branching = Guard(plugins.branching, "branching rule", state.statistics)
        self._propagation = Propagation(space, state, plugins.propagators)
        self._separation = Separation(space, state, plugins.separators, clock, self.emit)
        self._visits: dict[Task, Visit] = {}
        self._depth = 0
        self._last_node = math.inf

    @property
    def has_work(self) -> bool:
        return bool(self.state.open or self.state.busy)

    @property
    def is_at_node_limit(self) -> bool:
        return self.state.statistics.nodes >= self._last_node

    def limit_nodes(self, nodes: int | None) -> None:
        """Begin no more than so many from now on."""
        self._last_node = math.inf if nodes is None else self.state.statistics.nodes + nodes

    def run(
        self, nodes: int | None = None, between_steps: Sequence[Callable[[], None]] = ()
    ) -> Finished:
        """Search until the tree is exhausted, the clock stops, or `nodes` more are done."""
        self.state.statistics.forget_open()
        self.limit_nodes(nodes)
        try:
            while self.has_work:
                if self.is_at_node_limit:
                    return self.finish(Status.NODE_LIMIT)
                self.step()
                for chore in between_steps:
                    chore()
        except Stopped as stop:
            return self.finish(stop.status)
        except SearchError as error:
            return self.finish(Status.ERROR, str(error))
        return self.finish(None)

    def step(self) -> None:
        """Begin new work, and settle what is decided. May raise Stopped or SearchError."""
        self._fill()
        self._collect()

    def drain(self) -> None:
        """Settle all that has been begun, and begin nothing new."""
        while self._visits:
            self._collect()

    def report(self) -> None:
        """Tell the observers where the search stands. Raises the failure of one."""
        for event in progress(self.state, self.clock.elapsed, self._depth):
            self.emit(event)
        self.emit.check()

    def finish(self, stop: Status | None, error: str | None = None) -> Finished:
        """End the search: for a reason to `stop`, or with None because the tree is exhausted."""
        for event in progress(self.state, self.clock.elapsed, self._depth):
            self.emit(event)
        self._visits.clear()
        return finish(self.state, self.emit, self.clock, stop, error)

    def allows(self, selected: Sequence[int]) -> bool:
        """Whether the root's fixings, the rows and the propagators let just these be on."""
        node = complete_node(self.space, selected)
        return node is not None and not self._propagation.objects_to(self._view(node))

    def adopt(self, solution: Solution, source: str, node: int = 0) -> None:
        """Keep a feasible solution if it is among the best."""
        incumbents = self.state.incumbents
        if not incumbents.would_keep(solution):
            return
        solution.x.flags.writeable = False
        incumbents.add(solution)
        if incumbents.best is solution:
            if source in self.state.statistics.plugins:
                self.state.statistics.plugins[source].plans += 1
            self.emit(NewIncumbent(self.clock.elapsed, solution, source, node))

    def _fill(self) -> None:
        """Give the bounder all the work it has room for, candidates first."""
        state = self.state
        while self._bounder.room > 0:
            self.clock.check()
            if self.candidates.waiting:
                state.statistics.candidates += 1
                node, source, origin = self.candidates.waiting.popleft()
                self._submit(Visit(node, 0.0, source, origin))
            elif state.open and state.statistics.nodes + len(state.busy) < self._last_node:
                self._start(self.selection.call(state.open, 0, state.open.checked))
            else:
                return

    def _collect(self) -> None:
        self.clock.check()
        for task, relaxation in self._bounder.collect(self.state.incumbents.cutoff):
            if visit := self._visits.pop(task, None):  # else an earlier search left it behind
                self._settle(visit, task, relaxation)
        self.report()

    def _start(self, node: Node) -> None:
        self.state.open.remove(node)
        self.state.busy[node.id] = node
        visit = Visit(node, self.clock.elapsed)
        if node.bound >= self.state.incumbents.cutoff:
            self._prune(visit)
        elif verdict := self._propagation.before_bounding(node, self._view(node)):
            self._close(visit, verdict)
        else:
            self._submit(visit)

    def _submit(self, visit: Visit) -> None:
        node = visit.node
        rows = self.state.cuts.active + node.rows
        task = Task(node.fixed, rows, node.bound, node.warm, self.allows)
        self._visits[task] = visit
        self._bounder.submit(task)

    def _settle(self, visit: Visit, task: Task, relaxation: Relaxation) -> None:
        """Act on a bound: take its solution, then prune, separate, fix or branch."""
        node, state = visit.node, self.state
        self._learn(visit, relaxation)
        visit.absorb(relaxation)
        if self.emit.wants_proofs and node.id:
            made = len(node.fixings)
            self.emit(Bounded(node.id, relaxation.bound, relaxation.proof, task.rows, made))
        solution = relaxation.solution
        if solution and not self.allows(solution.selected):
            solution = None
        if solution and state.incumbents.would_keep(solution):
            if self._separation.cuts_off(node, self._solution_view(node, relaxation), task.rows):
                return self._submit(visit)
            self.adopt(solution, visit.source, node.id or visit.origin)
        if visit.is_candidate:
            state.statistics.candidate_work = state.statistics.candidate_work.plus(visit.work)
        elif solution:
            self._close_solved(visit, solution)
        elif node.bound >= state.incumbents.cutoff or FREE not in node.fixed:
            self._prune(visit, excluded=relaxation.solution is not None and FREE not in node.fixed)
        else:
            self._refine(visit, task, relaxation)
        return None

    def _refine(self, visit: Visit, task: Task, relaxation: Relaxation) -> None:
        node = visit.node
        view = self._view(node, relaxation)
        rounds = self._plugins.node_rounds if node.depth else self._plugins.root_rounds
        if visit.rounds < rounds and self._separation.cuts_off(node, view, task.rows):
            visit.rounds += 1
            return self._submit(visit)
        self.candidates.gather(node, view)
        fixings = len(node.fixings)
        if verdict := self._propagation.after_bounding(node, view):
            return self._close(visit, verdict)
        if len(node.fixings) > fixings and not view.fractional:
            return self._submit(visit)  # the point no longer says where to branch
        branch = self._branching.call(view, node.id, lambda answer: self._checked(answer, node))
        if not branch.valid:
            self.state.restrictions.add(self._branching.name)
        return self._branch(visit, branch, self._branching.name)

    def _close_solved(self, visit: Visit, solution: Solution) -> None:
        """The node's best is known. Only a search for runners-up has more to do here."""
        node, incumbents = visit.node, self.state.incumbents
        used = [i for i in solution.used if node.fixed[i] == FREE]
        if incumbents.keep > 1 and node.bound < incumbents.cutoff:
            if used:
                return self._branch(visit, all_but(used), RUNNERS_UP)
            if proves(node.bound, solution.objective, incumbents.noise):
                return self._leave(visit, Fate.PLAN, "")
        return self._close(visit, Verdict(Fate.PLAN, "", node.bound))

    def _branch(self, visit: Visit, branch: Branch, reason: str) -> None:
        assert visit.relaxation and visit.relaxation.y is not None
        children = spawn(self.state, visit.node, visit.relaxation.y, branch, self.clock.elapsed)
        self.state.open.add(*children)
        made = tuple(zip((child.id for child in children), branch.children, strict=True))
        self._leave(visit, Fate.BRANCHED, reason, made)

    def _prune(self, visit: Visit, excluded: bool = False) -> None:
        bound = math.inf if excluded else visit.node.bound
        fate = Fate.PRUNED if bound < self.space.ceiling else Fate.INFEASIBLE
        self._close(visit, Verdict(Fate.EXCLUDED if excluded else fate, "", bound))

    def _close(self, visit: Visit, verdict: Verdict) -> None:
        if verdict.fate is Fate.PRUNED:
            visit.node.bound = max(visit.node.bound, verdict.bound)
        self.state.discard(verdict.bound)
        self._leave(visit, verdict.fate, verdict.reason)

    def _leave(
        self, visit: Visit, fate: Fate, reason: str, children: tuple[tuple[int, Child], ...] = ()
    ) -> None:
        node = self.state.busy.pop(visit.node.id)
        if not children:
            self.state.discarded_weight += node.weight
        self._depth = node.depth
        self.emit(visit.record(self.clock.elapsed, fate, reason, children))

    def _learn(self, visit: Visit, relaxation: Relaxation) -> None:
        node = visit.node
        if visit.relaxation is None and (move := single_fixing(node.branch)):
            reached = min(relaxation.bound, self.state.incumbents.cutoff)
            if reached < self.space.ceiling:
                self.state.pseudo_costs.record(*move, node.distance, reached - node.bound)

    def _probe(self, node: Node, children: Sequence[Child]) -> list[float]:
        tasks: list[Task | None] = []
        for child in children:
            rows = self.state.cuts.active + node.rows + tuple(child.rows)
            fixed = tightened(self.space.rows + rows, child.applied_to(node.fixed))
            tasks.append(None if fixed is None else Task(fixed, rows, node.bound, node.warm))
        feasible = [task for task in tasks if task]
        bounds = iter(self._bounder.probe(feasible, self.state.incumbents.cutoff))
        return [max(next(bounds), node.bound) if task else math.inf for task in tasks]

    def _view(self, node: Node, relaxation: Relaxation | None = None) -> View:
        return self._make_view(self._context, node, relaxation)

    def _solution_view(self, node: Node, relaxation: Relaxation) -> View:
        assert relaxation.solution
        y = np.zeros(self.space.size)
        y[list(relaxation.solution.selected)] = 1
        return self._view(node, replace(relaxation, y=y, x=relaxation.solution.x))

    def _checked(self, answer: object, node: Node) -> Branch:
        branch = expect(answer, Branch)
        branch.check(node.fixed, self.space.rows + node.rows)
        return branch


@dataclass(frozen=True)
class Engine(Generic[View]):
    """All that a search needs but its state. Searches may use it one after another."""

    space: Space
    bounder: Bounder
    plugins: Plugins[View]
    make_view: Callable[[Context, Node, Relaxation | None], View]

    def search(
        self, state: State, clock: Clock, observers: Sequence[Observer] = ()
    ) -> Search[View]:
        plugins = replace(self.plugins, observers=observers)
        return Search(self.space, self.bounder, plugins, self.make_view, state, clock)
