"""The paper's optimality conditions, the gradients behind them, and TL-IRKA's deviations from them."""
