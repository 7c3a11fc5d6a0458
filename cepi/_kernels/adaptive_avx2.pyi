from cepi._kernels.adaptive_plain import Stepper as Stepper
