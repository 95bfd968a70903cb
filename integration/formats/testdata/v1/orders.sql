create table account (id int primary key, balance int not null);
create table if not exists xacache_commits (
  owner text collate "C" not null,
  seq bigint not null,
  data bytea not null,
  primary key (owner, seq)
) with (
  autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000,
  autovacuum_vacuum_cost_delay = 0, vacuum_truncate = false
);
alter table xacache_commits alter data set storage external;
create table if not exists xacache_watermarks (
  owner text collate "C" primary key,
  watermark bigint not null,
  anonymous boolean not null,
  trimmed_at timestamptz not null
) with (fillfactor = 50);
insert into account select * from json_populate_record(null::account, '{"id":1,"balance":100}');
insert into account select * from json_populate_record(null::account, '{"id":2,"balance":200}');
insert into xacache_commits select * from json_populate_record(null::xacache_commits, E'{"owner":"3a6151251163b7ea","seq":4294967300,"data":"\\\\x01a50174336136313531323531313633623765612d322d31021b18f342ee4b5f6424031b00000001000000040582a20166636163686573025829021c650862616c616e6365730000000000000002000000000000000072020a000000000017000018c8a201646a6f627302587d030965000000000000000700010965000000010000000365a4644461746152a2644b696e646473686970654f72646572026454797065636a6f62655465726d73835070704a0a1cc1a694e5f06b17c117111b50d55d25b9b732552581aed61ddb1ef50750d85c5962e46c10cb411eccd4514e0ac967457870697265730006f50a348a1c"}');
insert into xacache_watermarks select * from json_populate_record(null::xacache_watermarks, '{"owner":"3a6151251163b7ea","watermark":8,"anonymous":false,"trimmed_at":"2026-12-21T11:57:46.523095+00:00"}');
