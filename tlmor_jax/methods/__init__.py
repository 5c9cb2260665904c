"""The public methods. Each checks its arguments, and hands its algorithm to `driver.run`."""
