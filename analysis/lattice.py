"""The refuge lattice: the seven questions of Grings (2006).

Means are of steps 301 to 500, as in the source.
"""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

import ecosim as es

FRACTIONS = ["host_dispersal", "parasitoid_dispersal"]
KEY = ["layout", *FRACTIONS]
KINDS = ["spiral", "chaos", "crystal", "waves", "uniform", "extinct", "divergent", "undetermined"]
KINDS += ["periodic", "mosaic", "front"]
REFERENCE = pd.read_csv(Path(__file__).with_name("refuge_lattice_reference.csv"))
PUBLISHED = REFERENCE.drop(columns=REFERENCE.filter(like="computed_"))
build = es.catalog.refuge_lattice


def late_means(model):
    return model.series.loc[301:].mean().rename(lambda name: name.replace(".", "_"))


def classify(model):
    return asdict(es.analysis.pattern(model))


def means_and_pattern(model):
    found = es.analysis.pattern(model)
    model.run(500)
    return {"pattern": found.kind, "margin": found.margin, **late_means(model)}


def fragment_is_constant(model):
    return es.analysis.summarize(model.series.loc[401:, ["fragment.host"]])["constant"].item()


def results(table):
    """A sweep's table without the columns that say nothing here."""
    return table.drop(columns=["replicate", "seed", "message"])


def dispersal_alone(out):
    """1. Dispersal alone."""
    spreading = build(layout="none", factor=1, initial={"parasitoid": 0})
    rows = []
    with out.figure("1_spreading", 3, size=(4, 3.4)) as panels:
        for step, ax in zip((10, 100, out.size(10_000, 1000)), panels, strict=True):
            spreading.run(step - spreading.steps)
            hosts = spreading.density("host")
            rows.append({"step": step, "total": hosts.sum(), "cv": hosts.std() / hosts.mean()})
            es.plot.density(spreading, log=False, ax=ax)
    out.table("1_spreading", pd.DataFrame(rows))
    growing = build(layout="none", initial={"parasitoid": 0}).run(50)
    error = (growing["host"] / (0.8 * 2.0**growing.index) - 1).abs().max()
    out.say(f"Without parasitoids the total is 0.8·2^t, to {error:.1e} of it, over 50 steps.")


def small_lattice(size, neighborhood, fractions, rng):
    start = np.random.default_rng(rng).uniform(0.4, 1.2, 2)
    return build(
        *fractions,
        "none",
        size=size,
        neighborhood=neighborhood,
        initial=tuple({(size // 2 - 1, size // 2 - 1): density} for density in start),
        extinction_threshold=1e-12,
        engine="compiled",
    )


def persistence(out):
    """2. Persistence against lattice size."""
    steps = out.size(2000, 200)
    grid = {
        "neighborhood": ["von_neumann", "moore"],
        "fractions": [(0.6, 0.6), (0.2, 0.9), (0.8, 0.2)],
        "size": out.size(range(3, 42, 2), [3, 21]),
    }
    runs = es.sweep(
        small_lattice,
        grid,
        steps=0,
        measure=lambda model: es.analysis.persistence_time(model, steps=steps),
        replicates=out.size(10, 1),
        rng=2006,
    )
    runs = runs.assign(persists=runs["measure"] > steps, time=runs["measure"].clip(upper=steps))
    table = runs.groupby(list(grid)).agg(share=("persists", "mean"), median_time=("time", "median"))
    table = table.reset_index()
    out.say(
        "The share of starts (0.4 to 1.2 of each species in one patch) from which both persist "
        "for "
        f"{steps} steps. A density under 1e-12 counts as none."
    )
    out.table("2_persistence", table)
    with out.figure("2_persistence", 2) as panels:
        for ax, (neighborhood, rows) in zip(panels, table.groupby("neighborhood"), strict=True):
            es.plot.series(rows.pivot(index="size", columns="fractions", values="share"), ax=ax)
            ax.set(xlabel=f"side of the lattice ({neighborhood})", ylabel="share that persists")
    largest_lost = table.assign(size=table["size"].where(table["share"] < 1))
    largest_lost = largest_lost.groupby(["neighborhood", "fractions"])["size"].max()
    out.table("2_largest_with_a_loss", largest_lost.reset_index())


def patterns(out):
    """3. The patterns."""
    published = PUBLISHED.dropna(subset="published_pattern")[[*KEY, "published_pattern"]]
    found = es.sweep(build, published[KEY], steps=0, measure=classify)
    table = published.merge(results(found).drop(columns=["reason", "status"]))
    out.table("3_patterns", table)
    agreeing = (table["kind"] == table["published_pattern"]).sum()
    out.say(f"{agreeing} of the {len(table)} published patterns are reproduced.")
    examples = table.loc[table.groupby("kind")["margin"].idxmax()]
    with out.figure("3_patterns", len(examples), size=(3.8, 3.3)) as panels:
        for ax, row in zip(panels, examples.itertuples(), strict=True):
            model = build(row.host_dispersal, row.parasitoid_dispersal, row.layout)
            model.run(500)
            es.plot.density(model, ax=ax)
            ax.set_title(f"{row.kind} ({row.host_dispersal}, {row.parasitoid_dispersal})")


def refuges(out):
    """4. Presence, shape, position, fragmentation and area of refuges."""
    computed = results(es.sweep(build, PUBLISHED[KEY], steps=500, measure=late_means))
    columns = ["host", "parasitoid", "fragment_host", "fragment_parasitoid"]
    table = computed[KEY].copy()
    for name in columns:
        table[f"published_{name}"], table[f"computed_{name}"] = (
            PUBLISHED[f"published_{name}"],
            computed[name],
        )
    out.table("4_published_and_computed", table.round(3))
    ratios = pd.DataFrame(
        {name: PUBLISHED[f"published_{name}"] / computed[name] for name in columns}
    )
    totals = ratios[["host", "parasitoid"]].stack().dropna()
    out.say(
        f"{((totals - 1).abs() <= 0.1).sum()} of the {len(totals)} published totals are within 10% "
        "of the computed ones. These rows have a value that is off by more than a quarter "
        "(published over computed):"
    )
    apart = ((ratios - 1).abs() > 0.25).any(axis=1)
    out.table("4_disagreements", pd.concat([table[KEY], ratios.round(2)], axis=1)[apart])
    layouts(out)


def layouts(out):
    names = ["none", "center", "corner", "strip", "six_2x2", "scattered"]
    names += ["one_2x2", "two_2x2", "six_2x4", "six_4x4"]
    points = [
        dict(zip(KEY, (name, *fractions), strict=True))
        for fractions in out.size([(0.6, 0.6), (0.1, 0.6), (0.02, 0.99)], [(0.6, 0.6)])
        for name in names
    ]

    def measure(model):
        sizes = {"area": 0}
        for refuge in model.refuges[:1]:
            sizes = {key: getattr(refuge, key) for key in ("area", "perimeter", "fragments")}
        return sizes | late_means(model).filter(["host", "parasitoid", "refuge_host"]).to_dict()

    table = results(es.sweep(build, points, steps=500, measure=measure))
    table["area_over_perimeter"] = table["area"] / table["perimeter"]
    table["gain"] = table["host"] / table.groupby(FRACTIONS)["host"].transform("first")
    out.say("`gain` is the number of hosts over that without refuges.")
    out.table("4_layouts", table.round(2))
    table["fractions"] = table[FRACTIONS].apply(lambda row: str(tuple(row.tolist())), axis=1)
    views = {
        "area_over_perimeter": table["area"] == 24,
        "area": table["layout"].str.contains("x|none"),
    }
    with out.figure("4_layouts", 2) as panels:
        for ax, (across, rows) in zip(panels, views.items(), strict=True):
            es.plot.series(table[rows].pivot_table("gain", across, "fractions"), ax=ax)
            ax.set_ylabel("hosts, relative to no refuge")


def constant_refuge(out):
    """5. Where a 2×2 refuge is constant."""
    curve = es.analysis.boundary(
        build,
        {"parasitoid_dispersal": out.size(np.arange(6, 20) / 20, [0.6])},
        {"host_dispersal": (0.3, 0.95)},
        measure=fragment_is_constant,
        steps=500,
        samples=out.size(14, 2),
        tolerance=out.size(0.002, 0.02),
    )
    out.say("`above` tells whether the refuge is constant on the side of more host dispersal.")
    out.table("5_boundary", curve)
    found = curve.loc[curve["parasitoid_dispersal"] == 0.6, "host_dispersal"].dropna()
    out.say(
        "At parasitoid dispersal 0.6 the source puts the change between host dispersal 0.575 and "
        f"0.6. Computed: {', '.join(f'{value:.3f}' for value in found) or 'no change'}."
    )
    with out.figure("5_boundary") as (ax,):
        for constant, marker, label in (
            (True, ">", "constant to the right"),
            (False, "x", "to the left"),
        ):
            rows = curve[curve["above"] == constant]
            if len(rows):
                ax.plot(rows["host_dispersal"], rows["parasitoid_dispersal"], marker, label=label)
        ax.plot([0.575, 0.6], [0.6, 0.6], color="black", linewidth=3, alpha=0.5, label="published")
        ax.set(xlabel="host_dispersal", ylabel="parasitoid_dispersal", xlim=(0, 1), ylim=(0, 1))
        ax.legend(loc="lower left", frameon=False)


def pattern_maps(out):
    """6. The map of patterns."""
    count = out.size(40, 2)
    fractions = ((np.arange(count) + 0.5) / count).round(4)
    grid = {"layout": ["none", "six_2x2"], **dict.fromkeys(FRACTIONS, fractions)}
    table = results(es.sweep(build, grid, steps=0, measure=classify)).drop(columns="reason")
    table["kind"] = pd.Categorical(table["kind"], KINDS)
    out.table("6_pattern_maps", table)
    shares = table.assign(near_a_border=table["margin"] < 0.3).groupby(
        ["layout", "kind"], observed=True
    )
    out.table(
        "6_counts", shares["near_a_border"].agg(runs="size", near_a_border="sum").reset_index()
    )
    out.say("Letters are the published patterns: s(piral), c(haos), k for crystal and w(aves).")
    with out.figure("6_pattern_maps", 2, size=(4.8, 5)) as panels:
        for ax, (layout, rows) in zip(panels, table.groupby("layout"), strict=True):
            es.plot.regions(rows, "kind", x=FRACTIONS[0], y=FRACTIONS[1], ax=ax)
            ax.set_xlabel(f"host_dispersal (layout {layout})")
            marks = PUBLISHED[PUBLISHED["layout"] == layout].dropna(subset="published_pattern")
            for row in marks.itertuples():
                letter = row.published_pattern.replace("crystal", "k")[0]
                place = row.host_dispersal, row.parasitoid_dispersal
                ax.text(*place, letter, ha="center", va="center", color="white", weight="bold")


def other_escape(layout, escape, value):
    parts = {"clumping": es.NegativeBinomial, "exponent": es.Interference}
    return build(layout=layout, escape=parts[escape](**{escape: value}))


def with_taxis(layout, strength):
    model = build(layout=layout)
    hosts_move, _, *local = model.rules
    chase = es.Taxis("parasitoid", "host", fraction=0.6, strength=strength)
    return es.Ecosystem(
        landscape=model.landscape,
        populations=model.populations,
        rules=[hosts_move, chase, *local],
        refuges=model.refuges,
    )


def hard_to_enter(attack, permeability):
    barrier = {"attack": attack, "parasitoid_dispersal.permeability": permeability}
    return build(refuges=[es.Refuge("refuge", build().refuges[0].where, barrier)])


def open_questions(out):
    """7. Other escape functions, taxis, and refuges that parasitoids can hardly enter."""
    both = ["none", "six_2x2"]
    escapes = [("clumping", k) for k in (0.5, 1.5, 3, 10)] + [
        ("exponent", s) for s in (0.5, 0.8, 0.9)
    ]
    studies = {
        "escape": (
            other_escape,
            [
                {"layout": layout, "escape": name, "value": value}
                for layout in out.size(both, ["none"])
                for name, value in out.size(escapes, escapes[:1])
            ],
        ),
        "taxis": (
            with_taxis,
            {
                "layout": out.size(both, ["none"]),
                "strength": out.size([-1, 0, 0.25, 0.5, 1, 2, 4], [1]),
            },
        ),
        "permeability": (
            hard_to_enter,
            {"attack": [0.01, 0.5], "permeability": out.size([1, 0.3, 0.1, 0.01, 0.001, 0], [0.1])},
        ),
    }
    for name, (builder, points) in studies.items():
        table = results(es.sweep(builder, points, steps=0, measure=means_and_pattern))
        out.table(f"7_{name}", table.drop(columns=table.filter(like="fragment")))


QUESTIONS = (
    dispersal_alone,
    persistence,
    patterns,
    refuges,
    constant_refuge,
    pattern_maps,
    open_questions,
)
