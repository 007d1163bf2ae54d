"""Where the rows are: planar coordinates, or longitude and latitude as points on a globe."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcar.errors import InputError, first_few
from jaxcar.explore.columns import numeric_column

EARTH_RADIUS_KM = 6371.0
_LONGITUDE = re.compile(r"longitud|(lon|long|lng)(?![a-z])")
_LATITUDE = re.compile(r"latitud|lat(?![a-z])")


def locate_sites(data: pd.DataFrame, coords: Sequence[str] | None, spherical: bool | None) -> tuple[np.ndarray, bool]:
    """Each row's point, and whether it is on the globe: then it has three coordinates, in kilometres."""
    has_geometry = getattr(data, "active_geometry_name", None) in data.columns
    geographic = has_geometry and data.crs is not None and data.crs.is_geographic
    if coords is not None and (isinstance(coords, str) or np.shape(coords) != (2,) or len(set(coords)) != 2):
        raise InputError(f"coords is {coords!r}. Give the names of two columns, such as ('X', 'Y').")
    if coords is None or (has_geometry and tuple(coords) == ("X", "Y") and not {"X", "Y"} & set(data.columns)):
        if not has_geometry:
            raise InputError("coords=None needs a GeoDataFrame. Give the names of two columns, such as ('X', 'Y').")
        points, source, degrees = _centroids(data), "the geometry", geographic
    else:
        points = np.column_stack([numeric_column(data, name, "coords") for name in coords])
        source, degrees = f"the columns {first_few(coords)}", False
        order = _order_by_name(coords) or (_order_by_bounds(points, data.total_bounds) if geographic else None)
        if order is not None:
            # Projected coordinates sometimes keep the old names; a few wild values are mistakes instead.
            points, degrees = points[:, order], np.median(np.abs(points).max(axis=1)) <= 360
    if not (degrees if spherical is None else spherical):
        return points - points.mean(axis=0), False
    outside = (np.abs(points[:, 1]) > 90) | (points[:, 0] < -180) | (points[:, 0] > 360)
    if outside.any():
        raise InputError(
            f"In {source}, rows {first_few(data.index[outside])} are not a longitude and a latitude in degrees. "
            "Correct them, or pass spherical=False if the coordinates are projected."
        )
    longitude, latitude = np.radians(points).T
    unit = np.c_[np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    return EARTH_RADIUS_KM * unit, True


def _centroids(data: pd.DataFrame) -> np.ndarray:
    import shapely

    missing = data.geometry.isna() | data.geometry.is_empty
    if missing.any():
        raise InputError(f"Rows {first_few(data.index[missing])} have no geometry. Give them one, or remove them.")
    return shapely.get_coordinates(shapely.centroid(data.geometry.to_numpy()))


def _order_by_name(coords: Sequence[str]) -> list[int] | None:
    """The positions of longitude and latitude, where the names tell."""
    names = [re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name)).lower() for name in coords]
    for first, second in ((0, 1), (1, 0)):
        if _LONGITUDE.search(names[first]) and _LATITUDE.search(names[second]):
            return [first, second]
    return None


def _order_by_bounds(points: np.ndarray, bounds: np.ndarray) -> list[int] | None:
    """The same, where the points lie on a map in degrees. Columns need not share the geometry's system."""
    for order in ([0, 1], [1, 0]):
        longitude, latitude = np.median(points[:, order], axis=0)
        eastward = (longitude - bounds[0] + 1) % 360
        if (
            abs(longitude) <= 360
            and eastward <= bounds[2] - bounds[0] + 2
            and bounds[1] - 1 <= latitude <= bounds[3] + 1
        ):
            return order
    return None
