"""A monotone function of a sum, in an L1 ball: an LP over moves of scenarios, with columns priced by a knapsack."""
