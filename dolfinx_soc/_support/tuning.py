"""The numbers by which the package chooses among its methods, in one record.

They decide how long a call takes, and never what it promises, since results are checked against
the fine problem. Numbers that belong to one algorithm stand beside it. The benchmark
``sensitivity`` shows what halving and doubling those of the planner does.

Times are in *operations*: the floating-point operations that dense linear algebra does meanwhile.
"""

from dataclasses import dataclass


@dataclass
class Tuning:
    """The thresholds and costs. Each choice reads them anew, so that tests can set them."""

    # The default partition.

    #: The nodes across a coarse cell at which a compression is cheapest, on a line or a surface.
    nodes_across: float = 16
    #: The nodes across a coarse cell at which a compression is cheapest, in a solid.
    nodes_across_solid: float = 6
    #: The fewest coarse cells along a line. A smooth load is solved to about 0.3 / cells².
    cells_across_line: float = 16
    #: The fewest coarse cells along the longest side of a surface.
    cells_across_surface: float = 8
    #: The fewest coarse cells along the longest side of a solid, for a scalar field.
    cells_across_solid: float = 7
    #: The fewest coarse cells along the longest side of a solid, for a vector field. Its measured
    #: rotations add accuracy.
    cells_across_elastic: float = 5
    #: The fewest coarse cells across a network in space, where iterating is cheaper than more
    #: cells.
    cells_across_network: float = 4
    #: The number of coarse cells beyond which no smooth load gains, and the coarse solve starts to
    #: count.
    many_cells: float = 1024
    #: The coarse cells across a large solid with a scalar field. A sampled cell costs the same
    #: whatever its size.
    cells_across_sampled: float = 8
    #: The most nodes across a sampled cell. A larger solid gets more cells.
    nodes_across_sampled: float = 12

    # The planner.

    #: The localization error to aim for, which three layers reach. Eigenvalues and outputs have its
    #: square, and `solve` iterates it away.
    target: float = 2e-3
    #: The localization error to aim for in 3D. Three layers cost ten times as much as two there,
    #: and two reach half of this error.
    target_solid: float = 2e-2
    #: The localization error to aim for in a basis for eigenvalues alone. Its square is a tenth of
    #: the 5% that they may be off by.
    target_for_modes: float = 0.07
    #: The tightest `tol` that is first tried with two layers.
    two_layers_reach: float = 1e-4
    #: Localizing pays while its time × its functions' size is below this share of the global
    #: basis's. The margin is for the check, and for the risk of a remedy.
    localizing_pays: float = 0.55
    #: The stored numbers per unknown that localizing must save in 3D. Two layers leave most loads a
    #: step of CG to take, which reads about this many.
    least_saving_solid: float = 300
    #: The global basis may take this many times the work of the local one.
    global_affordable: float = 5
    #: While the global basis takes at most this many times the work of the local one, a pilot
    #: sample's forecast chooses between the two.
    global_at_hand: float = 2
    #: The share of the target error that the test of the samples may show. That test shows about
    #: twice their true error.
    sampling_share: float = 0.75
    #: Sampling must win by this factor, since it gives up local updates and local correctors.
    sampling_margin: float = 1.3
    #: The factor on γ for a nearly dependent basis. The pilot's residuals were then some 30 times
    #: too small, and γ is their square.
    regularization_growth: float = 1e3
    #: The least by which a layer divides the error of Hou and Zhang's functions.
    decay_per_layer: float = 2.5
    #: The nodes across a sampled cell above which a cycle of multigrid bounds errors sooner than
    #: the factor of the cell's Neumann problem does.
    neumann_nodes_across: float = 7

    # The cost of a basis.

    #: The time that a coarse cell takes besides its arithmetic.
    cell_overhead: float = 5e6
    #: A group holds about this many patches' cells, with those that its neighbours solve again.
    patches_per_group: float = 8
    #: The most memory for a group's solutions on its interfaces.
    group_bytes: float = 350e6
    #: The share of the global dissection that lies on one rank's way from its cells to the root.
    serial_share: float = 0.2
    #: The unknowns that a coarse cell keeps for each sample, a third of them in its interior.
    unknowns_per_sample: float = 2.2
    #: The time of a sample for each entry of A: seven cycles of multigrid, each of which reads the
    #: matrix four times, at thirty operations for an entry.
    sample_time: float = 840
    #: The time to set up multigrid, equilibrate and project, in samples.
    sampling_set_up: float = 15
    #: Multigrid's memory for each entry of A: a copy of it, and the coarser levels.
    multigrid_bytes: float = 30

    # Memory, and the work of several ranks.

    #: The global basis must fit into memory this many times.
    global_margin: float = 2
    #: The number of unknowns from which each rank groups its own cells. Below it, results agree
    #: between any numbers of ranks, which counts for more than speed.
    shared_from_unknowns: float = 30_000
    #: The most entries of a coarse matrix that every rank factors for itself, so that a solve needs
    #: one message.
    replicated_entries: float = 2e6

    # The fine solver.

    #: The time of a step of CG with multigrid, for each entry of A.
    step_time: float = 100
    #: The time to set up multigrid for new values, in steps of CG with it.
    multigrid_set_up: float = 25
    #: The time of a compression, for each entry of A.
    compression_time: float = 1e5
    #: The time of a back-substitution, for each entry of the factor.
    substitution_time: float = 50
    #: The most that a factor may cost at once, in steps of multigrid, if few solves are to come.
    factor_steps_few: float = 15
    #: The most that a factor may cost at once, in steps of multigrid, if many solves are to come.
    factor_steps_many: float = 200
    #: A factor that is not needed must fit into memory this many times.
    factor_margin: float = 2
    #: The fewest steps after which an iteration may be given up.
    fewest_steps: int = 50
    #: The most steps that the calibration of a preconditioner takes.
    longest_calibration: int = 250
    #: Whether multigrid may serve the forms that it suits. If not, Schwarz does.
    may_use_multigrid: bool = True
    #: The time of a solve with the basis as its coarse level, in steps of multigrid alone.
    steps_with_basis: float = 12
    #: The time of a compression, in steps of CG with multigrid.
    compression_in_multigrid_steps: float = 400
    #: The time of a compression, in steps of CG with Schwarz.
    compression_in_schwarz_steps: float = 100

    # Reduced and parametric models, and random fields.

    #: The most functions to diagonalise. That many take half a minute and 0.7 GB.
    most_diagonalised: float = 4500
    #: The share of nonzero entries above which a reduced matrix has a dense factor, and is
    #: diagonalised whatever its size.
    dense_from_fill: float = 0.25
    #: The largest `dimension` of a study for which whole solutions span a parametric model. For a
    #: steady linear one, that is the number of the matrix's parameters times that of the inputs.
    few_parameters: float = 12
    #: The number of whole solutions beyond which a parametric model turns to local functions.
    most_whole_solutions: float = 200
    #: The least number of a field's coarsest places that are drawn exactly, with a dense factor.
    dense_places: int = 1200


tuning = Tuning()
