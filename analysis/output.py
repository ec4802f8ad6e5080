"""Where a pipeline puts its tables, figures and sentences."""

from contextlib import contextmanager

from matplotlib.figure import Figure

_LONGEST_SHOWN = 40


class Output:
    def __init__(self, folder, title, quick):
        self.folder, self.quick, self.page = folder, quick, folder / "findings.md"
        folder.mkdir(parents=True, exist_ok=True)
        self.page.write_text(f"# {title.splitlines()[0].rstrip('.')}\n\n", encoding="utf-8")
        if quick:
            self.say("These results are from the quick mode, whose grids are coarse.")

    def size(self, full, quick):
        return quick if self.quick else full

    def heading(self, text):
        self.say(f"## {text.rstrip('.')}")

    def say(self, text):
        with self.page.open("a", encoding="utf-8") as page:
            page.write(f"{text}\n\n")

    def table(self, name, table):
        table.to_csv(self.folder / f"{name}.csv", index=False)
        if len(table) <= _LONGEST_SHOWN:
            text = table.to_string(index=False, na_rep="", float_format="{:.7g}".format)
            self.say(f"```\n{text}\n```")
        self.say(f"[{name}.csv]({name}.csv)")

    @contextmanager
    def figure(self, name, columns=1, rows=1, size=(4.8, 4.0)):
        """Panels to draw in, row by row."""
        figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        yield figure.subplots(rows, columns, squeeze=False).ravel()
        figure.savefig(self.folder / f"{name}.png", dpi=self.size(100, 40))
        self.say(f"![{name}]({name}.png)")
