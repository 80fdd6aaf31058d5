"""Names for the axes of every dataset, by which xarray and other readers of netCDF-4 open the file.

Such a reader wants an HDF5 dimension scale on every axis, and looks for it in the dataset's own group or one above.
So the scales lie at the root, where they are the only datasets, and each group holds nothing but its own columns.

The scale of a parameter axis holds the names. Any other only gives its axis a name, and stores nothing.
"""

from typing import Any

import h5py

# Not "parameter" or "chain": an axis may not share its name with a column, in any group.
_PARAMETER = "parameter_name"
_OTHER_PARAMETER = "other_parameter_name"  # xarray cannot have one name on both axes of a matrix.
_NO_VALUES = "This is a netCDF dimension but not a netCDF variable."  # netCDF-4's own words, by which readers know it

# By group, the name of its rows.
_ROWS = {
    "parameters": _PARAMETER,
    "data": "observation",
    "data/columns": "observation",
    "data/sigma_x": "observation",
    "ties": "tie",
    "model/weather": "period",
    "minima": "minimum",
    "constraints": "constraint",
    "combinations": "combination",
    "failures": "failure",
    "exchanges": "exchange",
    "intervals": "interval",
    "legs": "legs_row",
    "starts": "starts_row",
    "runs": "runs_row",
    "ensembles": "ensembles_row",
    "warm": "warm_row",
    "repeats": "repeats_row",
    "trace": "trace_row",
    "history": "history_row",
    "landscape": "landscape_row",
    "activity": "activity_row",
    "profiles": "profiles_row",
    "fits": "set",
}
# The columns that have a value for each parameter in every row.
_BY_PARAMETER = {"x", "x0", "start", "weights", "errors"}

# The datasets that are no columns of a table.
_ARRAYS = {
    "best/x": [_PARAMETER],
    "best/covariance": [_PARAMETER, _OTHER_PARAMETER],
    "best/residuals": ["residual"],
    "best/predicted": ["observation"],
    "runs/outputs": ["runs_row", "output"],
    "determined/axes": ["determined_axis", _PARAMETER],
    "determined/null_space": ["null_direction", _PARAMETER],
    **{
        f"sensitivity/{index}": ["estimate_low_high", "free_parameter", "output_or_cost"]
        for index in ("first", "total", "mu_star", "mu", "sigma")
    },
    "better/x": [_PARAMETER],
    "posterior/x": ["posterior_chain", "draw", _PARAMETER],
    "posterior/cost": ["posterior_chain", "draw"],
    "posterior/temperature": ["tempered_chain"],
    "posterior/swap_rate": ["neighbour_pair"],
}
_LABELLED = {_PARAMETER, _OTHER_PARAMETER}


class Axes:
    """Labels the datasets of one file, whose parameters have these names.

    It uses h5py's low-level calls, which are quicker: a file is written again and again during a run.
    """

    def __init__(self, file: Any, names: Any) -> None:
        self._root = file
        self._names = names
        self._scales: dict[tuple[str, int], Any] = {}  # by the name wanted and the length

    def label(self, group: Any, datasets: dict[str, Any]) -> None:
        """Attaches a scale to each axis of a group's datasets."""
        place = group.name.removeprefix("/")
        for key, dataset in datasets.items():
            shape = dataset.shape
            for axis, wanted in enumerate(_axis_names(place, key, len(shape))):
                while wanted in datasets:  # A column of the user's may have any name.
                    wanted += "_"
                h5py.h5ds.attach_scale(dataset.id, self._scale(wanted, shape[axis]), axis)

    def _scale(self, wanted: str, length: int) -> Any:
        """Its dataset's identifier. Axes that want one name but differ in length get a scale each."""
        if (wanted, length) not in self._scales:
            name = f"{wanted}_{length}" if wanted in self._root else wanted
            if wanted in _LABELLED:
                scale = self._root.create_dataset(name, data=self._names, dtype=h5py.string_dtype()).id
                h5py.h5ds.set_scale(scale, b"parameter")
            else:
                space = h5py.h5s.create_simple((length,))
                scale = h5py.h5d.create(self._root.id, name.encode(), h5py.h5t.NATIVE_INT8, space)
                h5py.h5ds.set_scale(scale, _NO_VALUES.encode())
            self._scales[wanted, length] = scale
        return self._scales[wanted, length]


def _axis_names(place: str, key: str, dimensions: int) -> list[str]:
    """For the dataset `key` in the group at `place`. One that is not listed above gets names made from its path."""
    path = f"{place}/{key}"
    if path in _ARRAYS:
        return _ARRAYS[path]
    if place in _ROWS and dimensions == 1:
        return [_ROWS[place]]
    if place in _ROWS and dimensions == 2 and key in _BY_PARAMETER:
        return [_ROWS[place], _PARAMETER]
    return [f"{path.replace('/', '_')}_axis_{axis}" for axis in range(dimensions)]
