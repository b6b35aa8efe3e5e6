"""From outcomes to a decision: ICERs, value of information, sensitivity and equity."""
