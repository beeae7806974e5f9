-- UNTESTED: this has never been run on Citus. A test checks only that each key of these tables leads with pack_id.
-- Run it on the coordinator, after `cellfleet migrate`, with all services stopped.
--
-- The tables that grow with time are sharded by pack, side by side. The queue stays on the coordinator,
-- because Citus cannot take FOR NO KEY UPDATE SKIP LOCKED across shards. Expect to have to adapt the workers'
-- batched read in cellfleet/store/frames.py: Citus restricts lateral joins between unnest() and a sharded table.
CREATE EXTENSION IF NOT EXISTS citus;

SELECT create_reference_table('fleets');
SELECT create_reference_table('cell_models');
SELECT create_reference_table('packs');

SELECT create_distributed_table('frames', 'pack_id');
SELECT create_distributed_table('history', 'pack_id', colocate_with => 'frames');
SELECT create_distributed_table('hourly_history', 'pack_id', colocate_with => 'frames');
SELECT create_distributed_table('events', 'pack_id', colocate_with => 'frames');
SELECT create_distributed_table('checkpoints', 'pack_id', colocate_with => 'frames');
