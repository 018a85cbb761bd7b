"""The best 5 of 18 beams for TG-119, and back to pyRadPlan. It needs pyradplan 0.5 and 3 GB."""

import numpy as np
from pyRadPlan import PhotonPlan, calc_dose_influence, generate_stf, load_tg119
from SimpleITK import GetArrayViewFromImage

import beamtree

if __name__ == "__main__":
    ct, cst = load_tg119()
    pln, gantry = PhotonPlan(machine="Generic"), np.arange(0.0, 360.0, 20.0)
    pln.prop_stf = {"gantry_angles": gantry, "couch_angles": 0 * gantry, "bixel_width": 10.0}
    stf = generate_stf(ct, cst, pln)
    dij = calc_dose_influence(ct, cst, stf, pln)

    imported = beamtree.from_pyradplan(dij, cst, stf)
    print(*imported.notes, sep="\n")
    beamtree.write_case(imported.case, "tg119-full.npz")  # for plan files of your own
    problem = beamtree.Problem(imported.case, imported.prescription, max_beams=5)
    result = beamtree.solve(problem, log=True)
    even = beamtree.evaluate(problem, [1, 5, 8, 12, 15])  # as even as this ring allows
    for name, plan in (result.status, result.plan), ("evenly spaced", even):
        angles = " ".join(f"{gantry[beam - 1]:g}°" for beam in plan.beams)
        print(f"{name}: objective {plan.objective:.2f} at {angles}")

    # The intensities are pyRadPlan's weights, so it computes the dose on the CT from them.
    dose = dij.compute_result_ct_grid(result.plan.intensity)["physical_dose"]
    print(f"pyRadPlan's dose peaks at {GetArrayViewFromImage(dose).max():.1f} Gy")
