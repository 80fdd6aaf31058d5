"""A run in progress: it joins the coordinator to a back end and to the record, and is where the clock is read."""
