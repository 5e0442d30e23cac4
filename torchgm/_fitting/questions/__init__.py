"""What a fit says of effects, outliers, totals, interventions and shocks."""
