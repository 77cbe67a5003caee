package p2p

import (
	dht "github.com/libp2p/go-libp2p-kad-dht"
	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"
)

// smallTable is the size up to which the DHT, after each addition to its table,
// tries to add every connected peer.
const smallTable = 10

// fitsTable keeps a connected peer from pushing another out of a small table.
// That would be an addition, after which the other would push its way back, and
// so on as fast as the two can be asked, until the table's first refresh.
func fitsTable(self any, id peer.ID) bool {
	d := self.(*dht.IpfsDHT) // the library's filters take it untyped
	table := d.RoutingTable()
	if table.Size() > smallTable || table.Find(id) != "" {
		return true
	}
	bucket := kbucket.CommonPrefixLen(d.PeerKey(), kbucket.ConvertPeerID(id))
	return table.NPeersForCpl(uint(bucket)) < bucketSize
}
