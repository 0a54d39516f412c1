"""How a command asks for its standard errors: ``vce()``, and the resampling prefixes."""

import re
from dataclasses import dataclass

from cqreg._errors import FormulaError
from cqreg._stata.options import REPS, SEED, Options, Value, option
from cqreg._stata.scanner import NAME, Scanner, shown
from cqreg._stata.variables import Variables

_SHORTEST = {
    "robust": "r", "cluster": "cl", "bootstrap": "boot", "jackknife": "jack",
    "conventional": "conv",
}  # fmt: skip
RESAMPLING = ("bootstrap", "jackknife")
# Dimensions of clusters or absorbed factors, each as the columns that it crosses.
Cells = tuple[tuple[str, ...], ...]


def read_cells(text: str, variables: Variables) -> Cells | None:
    """A list such as ``firm state#year``."""
    if not re.fullmatch(rf"(i\.)?{NAME}(( |#)(i\.)?{NAME})*", text):
        return None
    cells = ([part.removeprefix("i.") for part in item.split("#")] for item in text.split())
    return tuple(tuple(map(variables.name, cell)) for cell in cells)


CLUSTERS = Value("one variable or two, as in cluster(id) or cluster(firm year)", read_cells)


@dataclass(frozen=True)
class Vce:
    """`kind` is Stata's word for it."""

    kind: str
    cluster: Cells = ()
    reps: int = 0
    seed: int | None = None

    def fitting(self, cov_type: str | None) -> dict[str, object]:
        """The arguments of `fit`. `cov_type` is the model's word for it, unless it resamples."""
        fit: dict[str, object] = {"cov_type": cov_type}
        if self.kind == "bootstrap":
            fit = {"cov_type": "pairs_bootstrap", "reps": self.reps, "seed": self.seed}
        elif self.kind == "jackknife":
            fit = {"cov_type": "jackknife"}
        cells = ["^".join(cell) for cell in self.cluster]
        fit["cluster"] = cells if len(cells) > 1 else next(iter(cells), None)
        return {k: v for k, v in fit.items() if v is not None}

    @property
    def typed(self) -> str:
        """The clusters as a command writes them."""
        return " ".join("#".join(cell) for cell in self.cluster)


@dataclass(frozen=True, kw_only=True)
class _Jackknife(Options):
    """Replications reweight the clusters, so they need no new identifiers from ``idcluster()``."""

    name = "jackknife"
    ignored = {
        "nodots": "nodots", "dots": "dots", "nowarn": "nowarn", "noheader": "noh",
        "notable": "notab", "nolegend": "nol", "idcluster": "id", "eclass": "e", "mse": "mse",
    }  # fmt: skip

    cluster: Cells = option("cl", CLUSTERS, ())


@dataclass(frozen=True, kw_only=True)
class _Bootstrap(_Jackknife):
    name = "bootstrap"
    ignored = {k: v for k, v in _Jackknife.ignored.items() if k != "mse"} | {"group": "group"}

    reps: int = option("r", REPS, 50)
    seed: int | None = option("seed", SEED)


@dataclass(frozen=True, kw_only=True)
class _Density(Options):
    """Only the defaults of ``qreg`` may be named."""

    name = "vce()"
    ignored = {"fitted": "fit", "hsheather": "hs"}
    hints = dict.fromkeys(
        ("kernel", "residual", "bofinger", "chamberlain", "silverman"),
        "Leave it out: the density estimator and its bandwidth cannot be chosen.",
    )


def read_resampling(kind: str, scanner: Scanner, variables: Variables) -> Vce:
    if kind == "jackknife":
        return Vce(kind, _Jackknife.read(scanner, variables).get("cluster", ()))
    options = _Bootstrap(**_Bootstrap.read(scanner, variables))
    return Vce("bootstrap", options.cluster, options.reps, options.seed)


def a_vce(*own: str) -> Value:
    """The value of ``vce()``: one of a command's `own` words, or one that all commands have."""
    kinds = (*own, "robust", "cluster", *RESAMPLING)
    wanted = f"{', '.join(kinds[:-3])}, cluster and a variable, bootstrap or jackknife"

    def read(text: str, variables: Variables) -> Vce | None:
        scanner = Scanner(text)
        typed = word[0] if (word := scanner.take(NAME)) else kinds[0]
        meant = (k for k in kinds if k.startswith(typed) and typed.startswith(_SHORTEST.get(k, k)))
        if (kind := next(meant, None)) is None:
            raise FormulaError(f"vce({shown(typed)[1:-1]}) is not supported. It takes {wanted}.")
        cluster: Cells | None = ()
        if kind == "cluster":
            listed = scanner.expect(r"[^,]+", "a variable, as in vce(cluster id)")[0]
            cluster = read_cells(listed.strip(), variables)
        if cluster is None or not (scanner.done or scanner.take(",")):
            return None
        if kind in RESAMPLING:
            return read_resampling(kind, scanner, variables)
        _Density.read(scanner, variables)
        return Vce(kind, cluster)

    return Value(wanted, read)


def abbreviated(name: str, shortest: int) -> str:
    """A pattern for a word that may stop after its first `shortest` letters."""
    return rf"(?:{'|'.join(name[:k] for k in range(shortest, len(name) + 1))})\b"


_QUIET = "|".join((abbreviated("quietly", 3), abbreviated("capture", 3), abbreviated("noisily", 1)))
# A prefix's options end at the first colon outside brackets.
_OPTIONS = r"""\s*(?:,((?:\((?:"[^"]*"|\([^()]*\)|[^()"])*\)|[^:()])*))?:"""
# These govern what Stata prints and keeps, or how it spells dummies. None changes an estimate.
_IDLE = rf"(?:{_QUIET})\s*:?|xi\s*(?:,\s*pre\w*\(\w+\)\s*)?:|eststo(?:\s+{NAME})?{_OPTIONS}"
_RESAMPLING = rf"(bootstrap|bs|jackknife|jknife)(?:\s+_b)?{_OPTIONS}"


def read_prefixes(scanner: Scanner, variables: Variables) -> dict[str, object]:
    """Pass over the prefixes, and return the fields of the command that they set."""
    fields: dict[str, object] = {}
    while True:
        # Without xi, the star would be read as a wildcard.
        crossed = scanner.peek(r"xi\s*[:,].*?\b(i\.(\w+)([*|])(i\.)?(\w*))")
        if crossed:
            typed, g, sign, factor, x = crossed.groups()
            same = f"i.{g}##{factor or 'c.'}{x}" if sign == "*" else f"{x} i.{g}#c.{x}"
            raise FormulaError(f"xi's interaction {shown(typed)} is not supported. Write {same}.")
        if "prefix" not in fields and (found := scanner.take(_RESAMPLING)):
            kind = "bootstrap" if found[1].startswith("b") else "jackknife"
            fields["prefix"] = read_resampling(kind, Scanner(found[2] or ""), variables)
        elif found := scanner.take(r"version\s+([0-9]{1,3})[0-9.]*\s*(?:,\s*missing\s*)?:"):
            fields["version"] = int(found[1])
        elif not scanner.take(_IDLE):
            return fields
