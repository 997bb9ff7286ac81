# @package _global_
imports: [tilt]  # Importing it registers the family.
problem:
  name: tilt
  eta: 0.1
