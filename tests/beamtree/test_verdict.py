from beamtree.bnb.limits import Status
from beamtree.log.verdict import RunVerdict


def test_a_verdict_gives_a_second_bound_and_claims_nothing_for_an_evaluation():
    verdict = RunVerdict("optimal", ("exempt voxels",), objective=20.0, unrestricted_bound=19.0)
    assert (str(verdict), verdict.tone) == (
        "optimal under a fixed choice of exempt voxels",
        "qualified",
    )
    assert (
        verdict.caveats[1]
        == "A second bound, 19.00000, holds for every plan, which leaves a gap of 5.00%."
    )
    evaluated = RunVerdict(Status.EVALUATED, objective=20.0)
    assert (evaluated.opening, evaluated.tone) == ("Evaluated, not searched", "qualified")
    assert "nothing is proved" in evaluated.caveats[0]
