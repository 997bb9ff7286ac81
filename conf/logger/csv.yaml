# Only the run folder's metrics.csv, which every logger writes.
name: csv
