"""What wraps the engine: scaling, working sets, Newton steps, multipliers and the verdict."""
