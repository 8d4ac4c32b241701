"""From the columns of an experiment to the time series that a fit takes.

`roles` decides which columns hold the times, the species and the counts. `counts` lists the counts,
each with its series and species. Start at `time_series`, which runs the steps in order for one
table. `merging` does so for several.
"""
