"""Stages and delays, after Bald (1993) and Minhos, Cara and Santos."""

import pandas as pd

import ecosim as es
from ecosim import analysis, catalog


def rabbits(out):
    """Fibonacci's rabbits."""
    model = catalog.fibonacci()
    out.say(f"Closed form: `{analysis.closed_form(model)['pairs']}`")
    out.table("fibonacci", model.run(12).reset_index())


def beehive(out):
    """Workers of a new hive."""
    kinds = ("fixed", "proportional")
    table = pd.DataFrame({kind: catalog.beehive(kind).run(100)["workers"] for kind in kinds})
    out.table("beehive", table.loc[[0, 20, 21, 25, 40, 60, 80]].reset_index())
    with out.figure("beehive") as (ax,):
        es.plot.series(table, ax=ax).set(xlabel="day", ylabel="workers")


def plants(out):
    """Annual plants and seed banks."""
    models = {
        "germination 0.6 and 0.3": catalog.annual_plants(),
        "germination 0.5 and 0.25": catalog.annual_plants(germination=0.5, late_germination=0.25),
        **{f"seed bank, fecundity {each}": catalog.seed_bank(each) for each in (2, 6.45923767, 8)},
    }
    rates = [analysis.demography(model).growth_rate for model in models.values()]
    series = pd.DataFrame({name: model.run(20)["plants"] for name, model in models.items()})
    table = series.loc[[1, 2, 10, 20]].T.add_prefix("step_").assign(growth_rate=rates)
    out.table("plants", table.reset_index(names="model"))
    with out.figure("plants", size=(8, 4)) as (ax,):
        es.plot.series(series, log=True, ax=ax).set_ylabel("plants")


def cicadas(out):
    """Cicadas: long lives bring the broods into step."""
    spans, steps = out.size((4, 9, 10, 13, 17), (4, 13)), out.size(3000, 600)
    broods = pd.DataFrame(
        {f"L={span}": catalog.cicadas(span).run(steps)["brood"] for span in spans}
    )
    out.table(
        "cicadas",
        analysis.summarize(broods.tail(200)).drop(columns="lag").reset_index(names="lifespan"),
    )
    with out.figure("cicadas", size=(8, 4)) as (ax,):
        es.plot.series(broods.tail(40), ax=ax).set_ylabel("brood")


QUESTIONS = (rabbits, beehive, plants, cicadas)
