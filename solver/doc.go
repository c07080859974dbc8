// Package solver decides which cache holds which content.
//
// A [Problem] is a [Network], its contents and the demand for them. [Solve] makes
// a [Plan] for it by one of several strategies, and [Evaluate] scores any plan by
// following each request as the switches would. A strategy is a [Planner], and
// [Register] adds one. A [PlanFile] is a plan's stored form.
//
// Nodes, links and contents are named by their index. In the code, i is a node that
// requests, j a node that serves, and k a content. Delays are in milliseconds. Sizes,
// capacities and traffic share one unit, usually bytes. The package opens no file and
// no connection: linear programs go to an [LPSolver], and only a strategy named
// exec:PROGRAM starts a process.
//
// Start reading at problem.go and solve.go. Each strategy has a file of its own, of
// which local.go is the simplest. The default strategy is in auto.go. It finds prices
// for the caches' space in prices.go, lets each content choose its holders in
// facility.go, improves the result in search.go, and meets limits on traffic in
// penalties.go and repair.go. docs/plan/strategies.md explains the methods.
package solver
