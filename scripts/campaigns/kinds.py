"""The kinds of problem. To add one, write a function that draws it, and give it a line here.

A kind and a seed fix a case. Where several kinds are chosen, each bids for every seed with a
hash of both, so a new kind takes some seeds and leaves all the others as they were.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from hashlib import sha256
from math import log

from campaigns import contacts, convection, invariances, samples, upscaling
from campaigns.case import Case, Problem
from campaigns.commands import (
    adaptive,
    by_callables,
    by_default,
    extreme,
    on_many_elements,
    on_many_voxels,
    run,
    sharpened,
    store,
)
from campaigns.cooled_voxels import cooled
from campaigns.corners import blocks
from campaigns.curved import on_curved_cells
from campaigns.draws import Draw
from campaigns.groups import in_groups
from campaigns.inclusions import ellipsoid, fibres, slanted_layers
from campaigns.layers import (
    behind_barrier,
    jump_in_formula,
    laminate,
    separable,
    smooth_separable,
    two_regions,
)
from campaigns.manufactured import cancelling, manufactured
from campaigns.questions import asked, to_width
from campaigns.rods import uneven_cooling, with_feature
from campaigns.settings import any_settings
from campaigns.voxels import porous, random_voxels
from campaigns.walls import hot_walls
from campaigns.wedges import fan, quadrants
from campaigns.wells import by_images, by_series

# Each with its share of the seeds, which is smaller for the costly ones.
KINDS: dict[str, tuple[int, Callable[[Draw], Case]]] = {
    "line": (10, lambda d: run(laminate(d, 1))),
    "line-rough": (6, lambda d: run(laminate(d, 1, rough=True))),
    "barrier": (3, lambda d: run(behind_barrier(d, d.pick(1, 1, 1, 2)))),
    "laminate": (5, lambda d: run(laminate(d, d.dim(2), rough=d.pick(False, False, True)))),
    "separable": (3, lambda d: run(separable(d, d.dim(2)))),
    "polynomial": (6, lambda d: run(manufactured(d, d.dim()))),
    "smooth": (4, lambda d: run(manufactured(d, d.dim(), "smooth"))),
    "kinked": (3, lambda d: run(manufactured(d, d.dim(), "kinked"))),
    "interface": (2, lambda d: run(jump_in_formula(d, d.pick(1, 2)))),
    "cancelling": (2, lambda d: run(cancelling(d, d.dim()))),
    "voxels": (4, lambda d: run(random_voxels(d, d.dim(2)))),
    "simplices": (2, lambda d: run(manufactured(d, d.dim(), simplices=True))),
    "simplices-smooth": (1, lambda d: run(manufactured(d, 2, "smooth", simplices=True))),
    "simplices-regions": (2, lambda d: run(two_regions(d, d.dim()))),
    "curved": (2, on_curved_cells),
    "classical-laminate": (4, lambda d: run(laminate(d, d.dim(), classical=True))),
    "classical-smooth": (2, lambda d: run(manufactured(d, d.pick(1, 2), "smooth", classical=True))),
    "classical-voxels": (2, lambda d: run(random_voxels(d, 2, classical=True))),
    "classical-simplices": (1, lambda d: run(two_regions(d, 2, classical=True))),
    "thin-laminate": (2, lambda d: run(laminate(d, d.dim(2), thin=True))),
    "thin-polynomial": (3, lambda d: run(manufactured(d, d.dim(2), thin=True))),
    "thin-voxels": (2, lambda d: run(random_voxels(d, 2, thin=True))),
    "thin-upscale": (2, lambda d: d.pick(upscaling.uniform, upscaling.random_voxels)(d, 2, True)),
    "upscale-uniform": (3, lambda d: upscaling.uniform(d, d.dim())),
    "upscale-separable": (4, lambda d: upscaling.separable(d, d.dim())),
    "upscale-checkerboard": (1, lambda d: upscaling.checkerboard(d, d.dim(2))),
    "upscale-waves": (1, lambda d: upscaling.waves(d, d.pick(1, 2))),
    "upscale-voxels": (4, lambda d: upscaling.random_voxels(d, d.dim(2))),
    "upscale-classical": (1, lambda d: upscaling.random_voxels(d, 2, classical=True)),
    "defaults-line": (5, lambda d: by_default(run(laminate(d, 1, d.pick(False, True))))),
    "defaults-laminate": (1, lambda d: by_default(run(laminate(d, 2)))),
    "defaults-upscale": (1, lambda d: by_default(upscaling.uniform(d, d.pick(1, 2)))),
    "adapt-laminate": (2, lambda d: adaptive(d, run(laminate(d, d.pick(1, 2))))),
    "adapt-smooth": (1, lambda d: adaptive(d, run(manufactured(d, d.pick(1, 2), "smooth")))),
    "adapt-paper": (
        1,
        lambda d: adaptive(d, run(manufactured(d, d.pick(1, 2), "smooth")), "paper"),
    ),
    "adapt-upscale": (1, lambda d: adaptive(d, upscaling.random_voxels(d, 2), measured=False)),
    "store-laminate": (3, lambda d: store(d, laminate(d, d.pick(1, 1, 2), d.pick(False, True)))),
    "store-polynomial": (2, lambda d: store(d, manufactured(d, d.dim()))),
    "store-smooth": (1, lambda d: store(d, manufactured(d, d.pick(1, 2), "smooth"))),
    "store-voxels": (1, lambda d: store(d, random_voxels(d, 2))),
    "store-simplices": (1, lambda d: store(d, manufactured(d, 2, simplices=True))),
    "cut-run": (3, lambda d: run(ellipsoid(d, d.pick(*[2] * 9, 3)))),
    "cut-simplices": (1, lambda d: run(ellipsoid(d, 2, simplices=True))),
    "cut-classical": (1, lambda d: run(ellipsoid(d, 2, classical=True))),
    "cut-store": (1, lambda d: store(d, ellipsoid(d, d.pick(1, 2), d.pick(False, False, True)))),
    "cut-adapt": (
        1,
        lambda d: adaptive(d, run(ellipsoid(d, d.pick(1, 2))), d.pick("enrich", "paper"), False),
    ),
    "cut-layers": (2, lambda d: slanted_layers(d, d.pick(1, 1, *[2] * 7, 3))),
    "cut-fibres": (1, fibres),
    "voids-run": (4, lambda d: run(porous(d, d.dim()))),
    "voids-store": (1, lambda d: store(d, porous(d, d.pick(1, 2, 2)))),
    "samples-between": (4, lambda d: samples.uncertain(d, d.dim())),
    "samples-run": (2, lambda d: run(samples.relabelled(d, d.dim()))),
    "samples-store": (1, lambda d: store(d, samples.relabelled(d, d.pick(1, 2)))),
    "voids-upscale": (4, lambda d: upscaling.porous(d, d.dim())),
    "voids-adapt": (1, lambda d: adaptive(d, run(porous(d, 2)), measured=False)),
    "robin": (4, lambda d: run(convection.manufactured(d, d.dim()))),
    "robin-smooth": (2, lambda d: run(convection.manufactured(d, d.dim(), smooth=True))),
    "robin-classical": (1, lambda d: run(convection.manufactured(d, d.pick(1, 2), classical=True))),
    "robin-voxels": (2, lambda d: run(cooled(d, d.dim(), voids=d.pick(True, False)))),
    "robin-adapt": (1, lambda d: adaptive(d, run(_any_data(d, "robin", d.pick(1, 2))))),
    "robin-store": (
        1,
        lambda d: convection.without_norm(store(d, _any_data(d, "robin", d.pick(1, 2, 2)))),
    ),
    "robin-store-voids": (1, lambda d: store(d, cooled(d, 2, voids=True))),
    "neumann": (3, lambda d: run(_any_data(d, "neumann", d.dim()))),
    "neumann-classical": (
        1,
        lambda d: run(convection.manufactured(d, d.pick(1, 2), "neumann", classical=True)),
    ),
    "neumann-adapt": (1, lambda d: adaptive(d, run(_any_data(d, "neumann", d.pick(1, 2))))),
    "neumann-store": (1, lambda d: store(d, _any_data(d, "neumann", d.pick(1, 2)))),
    "materials": (
        3,
        lambda d: run(_by_material(d, d.pick("robin", "neumann", "dirichlet"), d.dim())),
    ),
    "large-mesh": (1, lambda d: on_many_elements(d, run(d.pick(laminate, separable)(d, 2)))),
    "large-compressed": (1, lambda d: run(smooth_separable(d))),
    "sharpen-laminate": (2, lambda d: sharpened(d, run(laminate(d, d.dim(2))))),
    "sharpen-voxels": (2, lambda d: sharpened(d, run(random_voxels(d, d.dim(2))))),
    "sharpen-upscale": (2, lambda d: sharpened(d, upscaling.random_voxels(d, d.dim(2)))),
    "sharpen-separable": (1, lambda d: sharpened(d, upscaling.separable(d, d.dim(2)))),
    "sharpen-checkerboard": (1, lambda d: sharpened(d, upscaling.checkerboard(d, d.dim(2)))),
    "sharpen-voids-run": (1, lambda d: sharpened(d, run(porous(d, d.dim(2))))),
    "sharpen-many-voxels": (2, lambda d: on_many_voxels(d, _any_tensor(d, d.dim(2)))),
    "sharpen-voids-upscale": (1, lambda d: sharpened(d, upscaling.porous(d, d.dim(2)))),
    "contacts-run": (3, lambda d: contacts.loaded(d, d.pick(2, 2, 3))),
    "contacts-upscale": (2, lambda d: contacts.upscaled(d, d.pick(2, 2, 3))),
    "contacts-board": (2, lambda d: contacts.driven_board(d, d.pick(2, 2, 3))),
    "settings-laminate": (3, lambda d: any_settings(d, run(laminate(d, d.dim())), measured=True)),
    "settings-voxels": (2, lambda d: any_settings(d, run(random_voxels(d, d.dim(2))))),
    "settings-voids": (3, lambda d: any_settings(d, run(porous(d, d.dim(2), small=True)))),
    "settings-robin": (2, lambda d: any_settings(d, run(cooled(d, d.dim(), d.pick(True, False))))),
    "settings-store": (1, lambda d: any_settings(d, store(d, porous(d, 2, small=True)))),
    "settings-upscale": (4, lambda d: any_settings(d, upscaling.porous(d, d.dim(2), small=True))),
    "blocks": (2, lambda d: upscaling.in_blocks(d, d.dim())),
    "blocks-settings": (2, lambda d: any_settings(d, upscaling.in_blocks(d, 2))),
    "extreme-run": (4, lambda d: extreme(d, lambda: run(laminate(d, d.dim())))),
    "extreme-store": (1, lambda d: extreme(d, lambda: store(d, laminate(d, d.pick(1, 2))))),
    "extreme-upscale": (
        3,
        lambda d: extreme(d, lambda: any_settings(d, _exact_tensor(d, d.dim()))),
    ),
    "extreme-many-voxels": (
        4,
        lambda d: extreme(d, lambda: on_many_voxels(d, _exact_tensor(d, d.dim(2)))),
    ),
    "extreme-barrier": (2, lambda d: extreme(d, lambda: _across_barrier(d, d.dim(2)))),
    "feature-coefficient": (6, lambda d: _feature(d, d.pick(1, 1, 2), "coefficient")),
    "feature-source": (5, lambda d: _feature(d, d.pick(1, 1, 2), "source")),
    "feature-well": (2, lambda d: _feature(d, d.pick(*[2] * 9, 3), "well")),
    "feature-dirichlet": (3, lambda d: _feature(d, d.pick(*[2] * 9, 3), "dirichlet")),
    "feature-neumann": (3, lambda d: _feature(d, d.pick(*[2] * 9, 3), "neumann")),
    "feature-ambient": (2, lambda d: _feature(d, d.pick(*[2] * 9, 3), "robin")),
    "feature-cooling": (2, uneven_cooling),
    "feature-peak": (3, lambda d: run(manufactured(d, d.pick(1, 2, 2), "peaked"))),
    "feature-classical": (1, lambda d: run(_any_feature(d, classical=True))),
    "feature-store": (3, lambda d: store(d, _any_feature(d))),
    "callable-feature": (3, lambda d: by_callables(d, run(_any_feature(d)))),
    "callable-smooth": (2, lambda d: by_callables(d, run(_any_smooth(d)))),
    "callable-store": (1, lambda d: by_callables(d, store(d, _any_feature(d)))),
    "twins-run": (4, lambda d: invariances.voxels(d, d.dim(), "run")),
    "twins-upscale": (2, lambda d: invariances.voxels(d, d.dim(2), "upscale")),
    "twins-formulas": (2, lambda d: invariances.formulas(d, d.pick(1, 1, 2))),
    "twins-extreme": (
        3,
        lambda d: extreme(
            d, lambda: invariances.voxels(d, d.pick(1, 2, 2), d.pick("run", "upscale"))
        ),
    ),
    "points-line": (5, lambda d: _asked(d, laminate(d, 1, d.pick(False, True)))),
    "points-layers": (2, lambda d: _asked(d, _any_layers(d, _dim(d, 2)))),
    "points-polynomial": (3, lambda d: _asked(d, manufactured(d, _dim(d)))),
    "points-smooth": (3, lambda d: _asked(d, manufactured(d, _dim(d), d.pick("smooth", "kinked")))),
    "points-simplices": (1, lambda d: _asked(d, _on_simplices(d, _dim(d)))),
    "points-robin": (4, lambda d: _asked(d, _any_data(d, "robin", _dim(d)))),
    "points-neumann": (2, lambda d: _asked(d, _any_data(d, "neumann", _dim(d)))),
    "points-feature": (2, lambda d: _asked(d, with_feature(d, 1, d.pick("coefficient", "source")))),
    "points-corners": (4, lambda d: _asked(d, _any_blocks(d, _dim(d)))),
    "points-cuts": (
        2,
        lambda d: _asked(d, blocks(d, _dim(d, 2), d.pick("voxels", "formula"), True)),
    ),
    "points-classical": (3, lambda d: asked(d, run(_any_exact(d, d.pick(1, 2), classical=True)))),
    "points-extremes": (4, lambda d: _asked(d, _any_exact(d, _dim(d)), extremes=True)),
    "points-width": (2, lambda d: to_width(d, _asked(d, _any_exact(d, d.pick(1, 1, 2))))),
    "points-quadrants": (2, lambda d: _asked(d, quadrants(d, _dim(d, 2)))),
    "points-fan": (2, lambda d: _asked(d, fan(d))),
    "wells-images": (3, lambda d: _asked(d, _wells(d, by_images))),
    "wells-series": (2, lambda d: _asked(d, _wells(d, by_series))),
    "wells-classical": (1, lambda d: asked(d, run(by_images(d, d.pick(1, 2), classical=True)))),
    "wells-extremes": (1, lambda d: _asked(d, _any_wells(d), extremes=True)),
    "wells-width": (1, lambda d: to_width(d, _asked(d, _any_wells(d)))),
    "walls": (3, lambda d: _asked(d, _any_walls(d, _dim(d, 2)))),
    "walls-extremes": (1, lambda d: _asked(d, _any_walls(d, 2), extremes=True)),
    "walls-width": (1, lambda d: to_width(d, _asked(d, hot_walls(d, 2)))),
    "store-points": (3, lambda d: _stored(d, _any_exact(d, d.pick(1, 1, 2)), d.integer(0, 3) == 0)),
    "store-wells": (2, lambda d: _stored(d, _any_wells(d))),
    "store-walls": (1, lambda d: _stored(d, hot_walls(d, 2))),
    "groups": (4, lambda d: run(_in_groups(d))),
    "groups-adapt": (2, lambda d: adaptive(d, run(_in_groups(d)))),
    "groups-store": (2, lambda d: convection.without_norm(store(d, _in_groups(d)))),
    "groups-cut": (1, lambda d: run(in_groups(d, ellipsoid(d, 2, simplices=True)))),
    "groups-points": (2, lambda d: asked(d, run(_in_groups(d, _dim(d, 2))), d.integer(0, 3) == 0)),
    "groups-corners": (1, lambda d: asked(d, run(in_groups(d, _on_corners(d))))),
    "groups-wells": (1, lambda d: asked(d, run(in_groups(d, _wells_or_walls(d))))),
    "groups-store-points": (
        1,
        lambda d: asked(d, convection.without_norm(store(d, _in_groups(d, 2)))),
    ),
    "twins-points": (2, lambda d: invariances.voxels(d, _dim(d), "run", points=True)),
}
DEFAULT = list(KINDS)


def _any_tensor(draw: Draw, dim: int) -> Case:
    return draw.pick(upscaling.separable, upscaling.checkerboard, upscaling.porous)(draw, dim)


def _exact_tensor(draw: Draw, dim: int) -> Case:
    kinds = [upscaling.laminate] * 3 + [upscaling.separable] + [upscaling.checkerboard] * (dim > 1)
    return draw.pick(*kinds)(draw, dim)


def _across_barrier(draw: Draw, dim: int) -> Case:
    case = upscaling.laminate(draw, dim, barrier=True)
    return draw.pick(on_many_voxels, any_settings)(draw, case)


def _feature(draw: Draw, dim: int, place: str) -> Case:
    case = run(with_feature(draw, dim, place))
    return draw.pick(case, any_settings(draw, case, True, dim > 1 and place == "coefficient"))


def _any_feature(draw: Draw, classical: bool = False) -> Problem:
    if draw.pick(True, False):
        return with_feature(draw, 1, draw.pick("coefficient", "source"), classical)
    places = "coefficient", "source", "well", "dirichlet", "neumann", "robin"
    return with_feature(draw, 2, draw.pick(*places), classical)


def _any_smooth(draw: Draw) -> Problem:
    if draw.pick(True, False):
        return manufactured(draw, draw.pick(1, 2), "smooth")
    return convection.manufactured(draw, draw.pick(1, 2), smooth=True)


def _by_material(draw: Draw, ends: str, dim: int) -> Problem:
    return convection.manufactured(draw, dim, ends, material=draw.pick("phases", "file", "regions"))


def _any_data(draw: Draw, ends: str, dim: int) -> Problem:
    if draw.pick(True, False, False):
        return _by_material(draw, ends, dim)
    return convection.manufactured(draw, dim, ends, smooth=draw.pick(True, False))


def _dim(draw: Draw, least: int = 1) -> int:
    """Graded grids cost seconds in 3D."""
    return draw.pick(*[1] * 7 * (least == 1), *[2] * 12, 3)


def _asked(draw: Draw, problem: Problem, extremes: bool = False) -> Case:
    return asked(draw, _on_any_grid(draw, run(problem)), extremes)


def _stored(draw: Draw, problem: Problem, extremes: bool = False) -> Case:
    case = _on_any_grid(draw, convection.without_norm(store(draw, problem)))
    if draw.pick(True, False):
        del case.queries[1]["correct"]
    return asked(draw, case, extremes)


def _on_any_grid(draw: Draw, case: Case) -> Case:
    """Its own coarse one, or the default, which costs 10 s or more on triangles and in 3D."""
    dim, fine = len(case.truths[0].exact.nodes), case.config["fine"]
    is_cheap = dim < (2 if "mesh" in case.config["domain"] else 3)
    if draw.integer(1, 3 if is_cheap else 20) == 1:
        return by_default(case)
    fine = fine | {"degree": min(fine["degree"], {1: 4, 2: 2, 3: draw.pick(1, 1, 2)}[dim])}
    return replace(case, config=case.config | {"fine": fine})


def _any_layers(draw: Draw, dim: int) -> Problem:
    rough = partial(laminate, rough=True)
    return draw.pick(laminate, rough, separable, two_regions, jump_in_formula)(draw, dim)


def _on_simplices(draw: Draw, dim: int) -> Problem:
    return manufactured(draw, dim, draw.pick("polynomial", "polynomial", "smooth"), True)


def _any_blocks(draw: Draw, dim: int, classical: bool = False) -> Problem:
    return blocks(draw, dim, draw.pick("voxels", "formula", "regions"), classical=classical)


def _any_walls(draw: Draw, dim: int) -> Problem:
    return hot_walls(draw, dim, simplices=dim == 2 and draw.pick(False, False, False, True))


def _wells(draw: Draw, problem: Callable[[Draw, int, bool], Problem]) -> Problem:
    """Not on tetrahedra, where a well takes too long."""
    dim = _dim(draw)
    return problem(draw, dim, dim < 3 and draw.pick(False, False, True))


def _any_wells(draw: Draw) -> Problem:
    return draw.pick(by_images, by_series)(draw, draw.pick(1, 2))


def _any_exact(draw: Draw, dim: int, classical: bool = False) -> Problem:
    ends, shape = draw.pick("robin", "neumann"), draw.pick("polynomial", "smooth")
    options = (
        partial(laminate, draw, dim),
        partial(manufactured, draw, dim, shape),
        partial(convection.manufactured, draw, dim, ends, shape == "smooth"),
        partial(_any_blocks, draw, dim),
    )
    return draw.pick(*options)(classical=classical)


def _in_groups(draw: Draw, dim: int | None = None) -> Problem:
    dim, ends = dim or draw.pick(2, 2, 3), draw.pick("robin", "neumann", "dirichlet")
    options = (
        partial(manufactured, draw, dim, draw.pick("polynomial", "smooth"), True),
        partial(two_regions, draw, dim),
        partial(convection.manufactured, draw, dim, ends, smooth=draw.pick(True, False)),
        partial(convection.manufactured, draw, dim, ends, material="regions"),
    )
    return in_groups(draw, draw.pick(*options)())


def _on_corners(draw: Draw) -> Problem:
    return fan(draw) if draw.pick(True, False) else blocks(draw, 2, "regions")


def _wells_or_walls(draw: Draw) -> Problem:
    return draw.pick(by_images, by_series, hot_walls)(draw, 2, simplices=True)


def kind_of(seed: int, kinds: Sequence[str]) -> str:
    def bid(kind: str) -> float:
        uniform = (int.from_bytes(sha256(f"{kind} {seed}".encode()).digest()[:6]) + 1) / 2**48
        return log(uniform) / KINDS[kind][0]

    return max(kinds, key=bid)


def draw_case(kind: str, seed: int) -> Case:
    return KINDS[kind][1](Draw(kind, seed))
