# wandb sweep experiments/platform/wandb_sweep.yaml, then wandb agent ID on each machine.
name: narrowest-bank-bracket
method: bayes
metric: {name: width, goal: minimize}
parameters:
  solver.learning_rate: {distribution: log_uniform_values, min: 0.001, max: 0.1}
  solver.batch_size: {values: [512, 2048, 8192]}
command:
  - ${env}
  - rrisk
  - experiment=aggregation/bank
  - logger=wandb
  - ${args_no_hyphens}
