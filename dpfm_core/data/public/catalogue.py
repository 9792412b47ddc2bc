"""The named sets: what each holds, who made it, and how it gets onto this machine."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import Literal

from dpfm_core.config import Choice
from dpfm_core.data.datasets import layout_of, open_dataset
from dpfm_core.data.make_pairs import MadePair, write_pairs
from dpfm_core.data.public import damage, readers, recipes
from dpfm_core.data.public.marked import Marked, MarkedPair
from dpfm_core.data.public.sources import PinnedFile, data_folder, lacking, pinned
from dpfm_core.errors import DpfmError
from dpfm_core.plugin.protocols import Dataset

_RESEARCH = "assume research use only, and read the makers' own"
_SHREC07 = "SHREC'07 (Giorgi et al.), with the landmarks of Kim, Lipman and Funkhouser 2011"
_CLASSES = "hands", "busts", "planes", "birds", "fish", "chairs"
_UNLIKE = *_CLASSES, "teeth", "species", "skulls", "femurs", "clothed"
Pairing = Callable[[], Iterable[MarkedPair]]


@dataclass(frozen=True)
class PublicSet:
    about: str
    credit: str
    files: tuple[str, ...] = ()  # patterns of pinned files
    make: Callable[[], Iterable[MadePair]] | None = None
    # Of the built-in models: their settings were chosen on `validation`, and nothing on `test`.
    use: Literal["validation", "test", "training", "other"] = "validation"
    terms: str = _RESEARCH
    place: str = ""  # in the data folder, of what is used as it comes
    by_hand: str = ""  # what to put at `place`, where no download can be pinned
    include: str | None = None

    @property
    def pinned(self) -> list[PinnedFile]:
        return pinned(*self.files)


def _sampled(
    about: str,
    credit: str,
    folders: str,
    pairs: Pairing,
    harm: recipes.Damage | None = None,
    one_unit: bool = False,
) -> PublicSet:
    patterns = tuple(f"wild/{each}*" for each in folders.split())
    return PublicSet(about, credit, patterns, lambda: recipes.disguised(pairs(), harm, one_unit))


def _circle(read: Callable[[Path], Marked], pattern: str, step: int = 1) -> Pairing:
    return lambda: recipes.in_a_circle(read, recipes.files(f"wild/{pattern}"), step)


def _validation() -> Iterator[tuple[str, PublicSet]]:
    smir, vlasic = "SMIR, as distributed with Scalismo", "Vlasic et al. 2008"
    femurs, crane = _circle(readers.femur, "femurs/*.stl"), partial(recipes.poses, "crane")
    with_cuts: dict[str, tuple[str, str, str, Pairing]] = {
        "species": (
            "animals, each to another species",
            "SMAL (Zuffi et al. 2017), remeshed by Donati et al. 2022",
            "smal/",
            _circle(readers.animal, "smal/*.off", 5),
        ),
        "poses": (
            "a cat, a lion and a horse in other poses",
            "Sumner and Popović 2004",
            "poses/cat/ poses/lion/ poses/horse/",
            partial(recipes.poses, "cat", "lion", "horse"),
        ),
        "others": (
            "a toy and a face in other poses",
            "CraGL's distribution; the face by Sumner and Popović 2004",
            "poses/cheburashka/ poses/face/",
            partial(recipes.poses, "cheburashka", "face"),
        ),
        "skulls": (
            "mouse skulls, with landmarks",
            "SlicerMorph; Zhang et al. 2022",
            "skulls/",
            _circle(readers.skull, "skulls/*.ply"),
        ),
        "femurs": ("femurs, with landmarks", smir, "femurs/", femurs),
        "clothed": ("a clothed performer", vlasic, "poses/crane/", crane),
    }
    for name, (about, credit, folders, pairs) in with_cuts.items():
        yield name, _sampled(about, credit, folders, pairs)
        cut = f"`{name}`, with each source cut"
        yield f"{name}-cuts", _sampled(cut, credit, folders, pairs, damage.plane_part)
    for name in _CLASSES:
        pairs = _circle(readers.shrec07_model, f"shrec07/{name}/*.off", 3)
        yield name, _sampled(f"ten different {name}", _SHREC07, f"shrec07/{name}/", pairs)
    for name, about in ("teeth", "mirrored to one side"), ("teeth-sides", "left and right"):
        pairs = _circle(partial(readers.tooth, one_side=name == "teeth"), "teeth/*.off", 7)
        yield name, _sampled(f"primates' molars, {about}", "Boyer et al. 2011", "teeth/", pairs)
    yield from {
        "femurs-sides": _sampled(
            "`femurs`, with each source mirrored",
            *(smir, "femurs/", femurs, lambda shape, _: shape.reflected()),
        ),
        "captures": _sampled(
            "simulated depth-camera views of `clothed`",
            *(vlasic, "poses/crane/", partial(recipes.poses, *["crane"] * 3), damage.depth_camera),
        ),
        "kids": _sampled(
            "children with fused limbs", "TOPKIDS, Lähner et al. 2016", "kids/", recipes.kids
        ),
        "heads": _sampled(
            "ten people's faces",
            *("BIWI, Fanelli et al. 2010", "heads/", _circle(readers.posed, "heads/*")),
        ),
        "gestures": _sampled(
            "one hand in 16 poses", "UmeTrack, Han et al. 2022", "generic_hand", recipes.gestures
        ),
        "scans": _sampled(
            "laser range images of a dragon",
            *("the Stanford Computer Graphics Laboratory", "dragon/", recipes.scans),
            one_unit=True,
        ),
        "views": _sampled(
            "two simulated scans of each bust and hand",
            *(_SHREC07, "shrec07/busts/ shrec07/hands/", recipes.views),
            one_unit=True,
        ),
    }.items()


def _benchmarks() -> Iterator[tuple[str, PublicSet]]:
    cosmo = "SHREC'16, Cosmo et al. 2016, from TOSCA"
    for kind in "cuts", "holes":
        about, place = f"{kind}, held out of SHREC'16's training set", f"shrec16/val/{kind}"
        files = f"{place}/*", "shrec16/val/null/*"
        yield f"shrec16-{kind}", PublicSet(about, cosmo, files, place=place)
    about = "both of those, and in its `train/` 120 more parts"
    yield "shrec16", PublicSet(about, cosmo, ("shrec16/*",), use="other", place="shrec16")
    faust = PublicSet(
        "people 80 to 99, each to each",
        "FAUST, Bogo et al. 2014, remeshed by Ren et al. 2018",
        (f"faust_r/*/{recipes.FAUST_TEST}.*",),
        use="test",
    )
    whole = replace(faust, files=("faust_r/*",), place="faust_r", include=recipes.FAUST_TEST)
    yield "faust", whole
    for kind in recipes.FAUST_KINDS:
        about = f"40 pairs of those people: {kind.replace('-', ' ')}"
        yield f"faust-{kind}", replace(faust, about=about, make=partial(recipes.faust_pairs, kind))
    pfarm = PublicSet(
        "parts of people, to one template",
        "PFARM, Attaiki, Pai and Ovsjanikov 2021",
        use="test",
        place="pfarm",
        by_hand="the shapes/ and maps/ of PFARM, from github.com/pvnieo/cp2p-pfarm-benchmark",
    )
    yield "pfarm", pfarm
    yield "pfarm-clouds", replace(pfarm, about="those parts as point clouds", make=_pfarm_clouds)
    partialsmal = PublicSet(
        "animals, part to part",
        "PARTIALSMAL, Ehm et al. 2024, from SMAL",
        use="test",
        place="partialsmal/test",
        by_hand="the shapes/ and maps/ of its test split; start at github.com/vikiehm/gc-ppsm",
    )
    yield "partialsmal", partialsmal


def _pfarm_clouds() -> Iterator[MadePair]:
    return recipes.as_clouds(open_set("pfarm"))


def _unrelated() -> Iterator[MadePair]:
    makers = ((name, make) for name in _UNLIKE if (make := catalogue()[name].make))
    return recipes.unrelated(replace(next(iter(make())).target, name=name) for name, make in makers)


@cache
def catalogue() -> dict[str, PublicSet]:
    sets = dict(chain(_validation(), _benchmarks()))
    sets["unrelated"] = PublicSet(
        "shapes of 11 kinds, each to each; all should be warned of",
        "the makers of the sets that they are named after",
        tuple(pattern for name in _UNLIKE for pattern in sets[name].files),
        _unrelated,
    )
    sets["wild"] = PublicSet(
        "the validation sets' files, with more bones and a dance",
        "the makers of the validation sets; the dancer by Briceño et al. 2003",
        ("wild/*",),
        use="other",
        place="wild",
    )
    sets["free"] = PublicSet(
        "real shapes for training `general`",
        "Mesh2Motion, Quaternius and Kenney; USC Institute for Creative Technologies; the HuBMAP "
        "Human Reference Atlas; the makers named in each folder of objects/",
        ("free/*",),
        use="training",
        terms="CC0; MIT; CC BY 4.0; CC BY or public domain, in that order",
        place="free",
    )
    sets["clothes"] = PublicSet(
        "garments for generated people",
        "the MakeHuman community",
        use="training",
        terms="CC0",
        place="clothes",
        by_hand="the suits, shoes and hair of MakeHuman's system assets, each .mhclo with its .obj",
    )
    return sets


def expanded(name: str) -> list[str]:
    """The sets that a name stands for."""
    if name == "validation":
        return [each for each, _ in _validation()]
    if name not in catalogue():
        raise DpfmError(f"{name}: no such folder or set; `dpfm data list` names the sets")
    return [name]


def folder_of(name: str) -> Path:
    entry = catalogue()[name]
    return data_folder() / (f"sets/{name}" if entry.make else entry.place)


def is_here(name: str) -> bool:
    """Judged by names alone, so that it is quick."""
    entry, folder = catalogue()[name], folder_of(name)
    as_it_comes = [] if entry.make else entry.pinned
    return any(folder.glob("*")) and all(each.local.is_file() for each in as_it_comes)


def to_download(name: str) -> list[PinnedFile]:
    entry = catalogue()[name]
    return [] if entry.make and is_here(name) else lacking(entry.pinned)


def built(name: str) -> Path:
    """The set's folder, made now if its files are here. This never downloads."""
    entry, folder = catalogue()[name], folder_of(name)
    if entry.make and is_here(name):
        return folder
    if entry.by_hand and not any((place := data_folder() / entry.place).glob("*")):
        raise DpfmError(
            f"{name}: has no download that can be pinned; in {place}, put {entry.by_hand}"
        )
    if absent := to_download(name):
        raise DpfmError(f"{absent[0].local}: is absent or damaged; run `dpfm data get {name}`")
    if entry.make:
        write_pairs(entry.make(), folder)
    return folder


def open_set(name: str, **options: object) -> Dataset:
    entry = catalogue()[name]
    if entry.use not in ("validation", "test"):
        raise DpfmError(f"{name}: is not a set of pairs; `dpfm data list` says which are")
    own = {} if entry.include is None else {"include": entry.include}
    folder = built(name)
    return open_dataset(Choice(name=layout_of(folder), path=folder, **own | options))
