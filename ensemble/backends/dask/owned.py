"""What the Dask back end asks of a cluster that the run has started."""


class Owned:
    """A cluster that the run has started."""

    memory = 0  # bytes for each worker, where Dask has set no limit
    is_local = False

    def tend(self, replies: int) -> list[str]:
        """Is called about once a second, with the number of replies so far. It returns any news."""
        return []
