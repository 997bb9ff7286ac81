# A structured method, where the problem has the structure.
defaults:
  - auto
  - _self_

name: exact
