"""The generated patients, and what holds a name to its problem."""

from dataclasses import replace

import numpy as np
import pytest

from beamtree import InputError
from beamtree.cases.instances import library
from beamtree.cases.instances.identity import Identity
from beamtree.cases.instances.library import INSTANCES, find_instance
from beamtree.cases.instances.recipe import Recipe
from beamtree.cases.instances.shapes import LONG, Ellipsoid, slab, water_depth
from beamtree.cases.instances.sites import SITES


def small(site, seed=0):
    return Recipe(site, "linear", seed, 3, 4, 400, 25)


@pytest.mark.slow
@pytest.mark.parametrize("name", INSTANCES)
def test_a_name_gives_the_recorded_problem(name):
    instance = INSTANCES[name]
    record = instance.record
    assert instance.case().dose.shape == (record.voxels, record.columns)
    assert len(record.beams) <= record.max_beams
    assert (record.objective - record.bound > 1e-5 * record.objective) == (instance.tier == "open")
    is_confirmed = (instance.tier, instance.recipe.terms) == ("easy", "linear")
    assert record.confirmed_by == ("SCIP" if is_confirmed else None)


def test_the_identity_ignores_the_last_bits_and_nothing_else():
    case = small("prostate").case()
    own, dose = Identity.of(case), case.dose

    def with_entries(data):
        return replace(case, dose=type(dose)((data, dose.indices, dose.indptr), dose.shape))

    noise = np.random.default_rng(0).choice([-6e-8, 0, 6e-8], dose.nnz)
    assert own.matches(Identity.of(with_entries(dose.data * (1 + noise))))
    one_entry = dose.data.copy()
    one_entry[one_entry.argmax()] *= 1.01
    rectum = case.structures["Rectum"]
    others = [
        with_entries(one_entry),
        with_entries(dose.data * 1.00001),
        replace(case, dose=dose[:, [1, 0, *range(2, dose.shape[1])]]),
        replace(case, beam_gantry=case.beam_gantry + 0.1),
        replace(case, structures=case.structures | {"Rectum": replace(rectum, volumes=None)}),
        replace(case, structures=case.structures | {"Bladder": rectum}),
    ]
    assert not any(own.matches(Identity.of(other)) for other in others)


@pytest.mark.parametrize(
    "change", [{"beamlet_size": 15.01}, {"max_beams": 4}, {"terms": "squared"}]
)
def test_an_instance_that_comes_out_differently_is_refused(change):
    instance = INSTANCES["liver-linear-1"]
    with pytest.raises(InputError, match="comes out differently"):
        replace(instance, recipe=replace(instance.recipe, **change)).case()


def test_a_name_with_a_seed_is_the_same_recipe_on_another_anatomy():
    own = INSTANCES["lung-linear-1"]
    assert find_instance(" Lung-Linear-1@1") is own
    other = find_instance("lung-linear-1@7")
    assert (other.name, other.tier) == ("lung-linear-1@7", None)
    assert other.recipe == replace(own.recipe, seed=7)
    assert set(library.records()) == set(INSTANCES)


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("lung-linaer-1", "did you mean 'lung-linear-1'"),
        ("easy", "is a tier"),
        ("lung-linear-1@-2", "whole number"),
        (3, "by its name"),
    ],
)
def test_a_bad_name(typed, message):
    with pytest.raises(InputError, match=message):
        find_instance(typed)


@pytest.mark.slow
@pytest.mark.parametrize("site", SITES)
def test_seeds_vary_the_target_widely_and_every_target_voxel_gets_dose(site):
    volumes = []
    for seed in range(10):
        case = small(site, seed).case()
        small(site, seed).prescription().check(case)
        targets = [case.structures[name] for name in SITES[site].targets]
        assert all(case.dose.sum(axis=1)[each.voxels].min() > 1 for each in targets)
        volumes.append(targets[0].volume_cc)
    assert max(volumes) > 1.4 * min(volumes)


def test_overlapping_organs_share_voxels_and_still_have_their_true_means():
    recipe = replace(small("prostate"), voxels=3000)
    case, patient = recipe.case(), recipe.patient()
    rectum, target = case.structures["Rectum"], case.structures["PTV"]
    inside = patient.targets["PTV"].contains(patient.organs["Rectum"].sample(20_000)[0]).mean()
    assert inside > 0.02
    shared = rectum.fractions @ np.isin(rectum.voxels, target.voxels)
    assert shared == pytest.approx(inside, rel=0.25)


def test_only_the_brain_has_beams_off_the_axial_plane():
    assert [site for site in SITES if any(b.couch for b in SITES[site].beams(9))] == ["brain"]


def test_depth_adds_up_each_tissue_that_a_ray_crosses():
    body = Ellipsoid((0, 0, 0), (150, 100, LONG))
    lung, tumour = Ellipsoid((60, 0, 0), (30, 50, 50), turn=90), Ellipsoid((60, 0, 0), 10)
    points = np.array([[0.0, 0, 0], [60, 0, 0], [140, 0, 0]])
    depths = water_depth([(body, 1), (lung, 0.25), (tumour, 1)], points, np.array([1000.0, 0, 0]))
    assert depths == pytest.approx([50 + 80 * 0.25 + 20, 40 + 40 * 0.25 + 10, 10])


def test_a_region_s_volume():
    shell = (Ellipsoid((5, 5, 0), 10).grown(10) - Ellipsoid((5, 5, 0), 10)) & slab(0, 50)
    assert shell.sample(10)[1] == pytest.approx(2 / 3 * np.pi * 7000, rel=0.01)
