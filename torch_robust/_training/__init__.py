"""What refitting and filtering a whole model need: heads, batches, probes and the row tracker."""
