"""What the usual column names mean."""

import re
import unicodedata

# For each role, the plain names, then those that count only where no earlier one is present.
_USUAL = {
    **{
        axis: (
            axis,
            f"pos{axis} {axis}pos position{axis} {axis}position coord{axis} {axis}coord "
            f"coordinates{axis} {axis}c {axis}com {axis}comoving halo{axis} gal{axis}",
        )
        for axis in "xyz"
    },
    "ra": (
        "ra rightascension",
        "raj2000 ra2000 raicrs alphaj2000 alpha targetra ragal objra",
        "rab1950 ra1950 alphab1950",
    ),
    "dec": (
        "dec de decl declination",
        "decj2000 dej2000 dec2000 de2000 decicrs deicrs deltaj2000 targetdec decgal objdec",
        "decb1950 deb1950 dec1950 de1950 deltab1950",
    ),
    "l": ("glon glong gall lgal lii galacticlongitude gallon gallong", "l"),
    "b": ("glat galb bgal bii galacticlatitude gallat", "b"),
    "lon": ("lon long longitude", ""),
    "lat": ("lat latitude", ""),
    "redshift": (
        "redshift",
        "zspec specz zobs zcmb zhelio zhel zred zgal zbest zrsd znotqso zcos zcosmo ztrue "
        "redshiftobs observedredshift",
        "zlg",
    ),
    "cz": (
        "cz",
        "czhelio czhel czcmb czobs czlg vhelio vhel vcmb vlg hrv v vel velocity vrad vr rv "
        "radialvelocity recessionvelocity",
        "vgsr czgsr vlsr czlsr",
    ),
    "distance": ("distance dist", "comovingdistance dcom rcom"),
}
_ROLES = {
    name: (role, rank)
    for role, ranks in _USUAL.items()
    for rank, names in enumerate(ranks)
    for name in names.split()
}
_ANGLES = {"sgl": "lon", "sgb": "lat"} | {
    name: name for name in ("ra", "dec", "l", "b", "lon", "lat", "distance")
}
VECTORS = {"pos", "position", "positions", "coordinates", "coords", "xyz"}

# Longer text is no heading, and the patterns here would take minutes over it.
LONGEST_LABEL = 500
_UNIT = r"deg|degrees?|rad|radians?|hours?|km[/_ ]?s|[kmg]pc(?:[/_ ]?h)?"


def split_label(label: str) -> tuple[str, str]:
    """The name and unit in a heading such as `x [Mpc/h]`, `RA (deg)`, `2:cz` or `x_kpc`."""
    if len(label) > LONGEST_LABEL:
        return label, ""
    label = re.sub(r"^\d+:\s*", "", unicodedata.normalize("NFKC", label).strip())
    if found := re.fullmatch(r"(.+?)\s*(?:\[(.*)\]|\((.*)\))", label):
        unit = (found[2] or found[3] or "").strip()
        return found[1], "" if unit.isdigit() else unit
    if found := re.fullmatch(rf"(.+?)(?:[_ /]| in )({_UNIT})", label, re.IGNORECASE):
        return found[1], re.sub(r"(?i)(pc)[_ ]?h$", r"\1/h", found[2])
    return label, ""


def plain(name: str) -> str:
    """A name without its group, letter case and punctuation."""
    return re.sub(r"[\W_]", "", name.rsplit("/", 1)[-1]).casefold()


def role_of(name: str) -> tuple[str, int]:
    """The coordinate that a name stands for ("" if none), and its rank: 0 for a plain name."""
    if plain(name) in _ROLES:
        return _ROLES[plain(name)]
    # astropy stores the angles of a SkyCoord `c` as `c.ra` and `c.dec`.
    owner, _, angle = name.rpartition(".")
    return (_ANGLES[angle], 1) if owner and angle in _ANGLES else ("", 0)


def is_familiar(label: str) -> bool:
    """Whether a heading names a coordinate or a column of a spectrum or selection table."""
    name = split_label(label)[0]
    others = r"(log10|log|ln|lg)?[ _(]*(k(/?h)?|pk?|pow|power|r|w|nz?|nbar|distance)(?![a-z])"
    return bool(role_of(name)[0] or re.match(rf"(\d+:\s*)?{others}", label, re.I))


def counted(count: int, noun: str) -> str:
    """As in "1 column" and "2 columns"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"
