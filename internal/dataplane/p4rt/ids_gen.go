// Code generated from the P4Info by ./gen. DO NOT EDIT.

package p4rt

const (
	tableSite           = 0x02000001
	tableContent        = 0x02000004
	tableColor          = 0x02000005
	tablePartition      = 0x02000006
	tableFailover       = 0x02000003
	tableClasses        = 0x02000007
	tableRoutes         = 0x0200000a
	tableNodes          = 0x02000002
	tableClients        = 0x02000008
	tableServers        = 0x02000009
	actionNoAction      = 0x01445b37
	actionSetSite       = 0x01000001
	actionChoose        = 0x01000004
	actionReplace       = 0x01000003
	actionSetDscp       = 0x01000005
	actionForward       = 0x01000008
	actionForwardTagged = 0x01000009
	actionSetHealth     = 0x01000002
	actionAdmit         = 0x01000006
	actionInterceptAt   = 0x01000007
	counterOutcomes     = 0x12000001
	counterPinnedStages = 0x12000002
	digestMissReport    = 0x17ac426e
)

var (
	keyContentHash                = field{"hash", 1, 48, exact}
	keyColorMask                  = field{"mask", 1, 16, ternary}
	keyPartitionClass             = field{"class", 1, 4, exact}
	keyPartitionHash              = field{"hash", 2, 48, lpm}
	keyFailoverNode               = field{"node", 1, 12, exact}
	keyClassesClass               = field{"class", 1, 4, exact}
	keyRoutesDestination          = field{"destination", 1, 128, lpm}
	keyNodesNode                  = field{"node", 1, 12, exact}
	keyClientsSource              = field{"source", 1, 128, lpm}
	keyServersDestination         = field{"destination", 1, 128, lpm}
	paramSetSitePrefix            = field{"prefix", 1, 48, exact}
	paramSetSiteNode              = field{"node", 2, 12, exact}
	paramSetSiteMtu               = field{"mtu", 3, 16, exact}
	paramChooseNode               = field{"node", 1, 12, exact}
	paramReplaceNode              = field{"node", 1, 12, exact}
	paramSetDscpDscp              = field{"dscp", 1, 6, exact}
	paramForwardPort              = field{"port", 1, 9, exact}
	paramForwardSource            = field{"source", 2, 48, exact}
	paramForwardDestination       = field{"destination", 3, 48, exact}
	paramForwardTaggedPort        = field{"port", 1, 9, exact}
	paramForwardTaggedSource      = field{"source", 2, 48, exact}
	paramForwardTaggedDestination = field{"destination", 3, 48, exact}
	paramForwardTaggedOuterTag    = field{"outer_tag", 4, 32, exact}
	paramForwardTaggedInnerTag    = field{"inner_tag", 5, 32, exact}
	paramSetHealthAlive           = field{"alive", 1, 1, exact}
	paramInterceptAtNode          = field{"node", 1, 12, exact}
)
