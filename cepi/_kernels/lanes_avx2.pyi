from cepi._kernels.lanes_plain import Lanes as Lanes

width: int
