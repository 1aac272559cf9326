-- A store of format 2: format-1.sql, and then one more route, with an author. Never edit it.
BEGIN TRANSACTION;
CREATE TABLE deltas (revision INTEGER NOT NULL, path TEXT NOT NULL, old TEXT, new TEXT,
                         PRIMARY KEY (revision, path)) WITHOUT ROWID;
INSERT INTO "deltas" VALUES(1,'allocations/red/pe1',NULL,'985455');
INSERT INTO "deltas" VALUES(1,'allocations/red/pe2',NULL,'985455');
INSERT INTO "deltas" VALUES(1,'allocations/red/pe3',NULL,'985455');
INSERT INTO "deltas" VALUES(1,'switches/pe1',NULL,'{"loopbacks":["10.255.0.1"]}');
INSERT INTO "deltas" VALUES(1,'switches/pe1/interfaces/core',NULL,'{"port":2,"addresses":["172.16.1.1/24"]}');
INSERT INTO "deltas" VALUES(1,'switches/pe1/interfaces/site',NULL,'{"port":1,"addresses":["10.1.0.254/24"],"vrf":"red"}');
INSERT INTO "deltas" VALUES(1,'switches/pe1/vrfs/default/routes/0.0.0.0/0',NULL,'{"prefix":"0.0.0.0/0","via":"172.16.1.2"}');
INSERT INTO "deltas" VALUES(1,'switches/pe2',NULL,'{"loopbacks":["10.255.0.2"]}');
INSERT INTO "deltas" VALUES(1,'switches/pe2/interfaces/core',NULL,'{"port":2,"addresses":["172.16.2.1/24"]}');
INSERT INTO "deltas" VALUES(1,'switches/pe2/interfaces/site',NULL,'{"port":1,"addresses":["10.2.0.254/24"],"vrf":"red"}');
INSERT INTO "deltas" VALUES(1,'switches/pe2/vrfs/default/routes/0.0.0.0/0',NULL,'{"prefix":"0.0.0.0/0","via":"172.16.2.2"}');
INSERT INTO "deltas" VALUES(1,'switches/pe3',NULL,'{"loopbacks":["10.255.0.3"]}');
INSERT INTO "deltas" VALUES(1,'switches/pe3/interfaces/core',NULL,'{"port":2,"addresses":["172.16.3.1/24"]}');
INSERT INTO "deltas" VALUES(1,'switches/pe3/interfaces/site',NULL,'{"port":1,"addresses":["10.3.0.254/24"],"vrf":"red"}');
INSERT INTO "deltas" VALUES(1,'switches/pe3/vrfs/default/routes/0.0.0.0/0',NULL,'{"prefix":"0.0.0.0/0","via":"172.16.3.2"}');
INSERT INTO "deltas" VALUES(1,'vpns/red',NULL,'{"type":"mpls-udp","sites":["pe1","pe2","pe3"]}');
INSERT INTO "deltas" VALUES(2,'switches/pe1/vrfs/red/routes/10.9.0.0/16',NULL,'{"prefix":"10.9.0.0/16","tunnel":"mpls-udp-to-pe2","push":[77],"vrf":"red"}');
INSERT INTO "deltas" VALUES(3,'switches/pe1/vrfs/red/routes/10.8.0.0/16',NULL,'{"prefix":"10.8.0.0/16","tunnel":"mpls-udp-to-pe2","push":[78],"vrf":"red"}');
CREATE TABLE displaced_ids (switch TEXT NOT NULL, kind TEXT NOT NULL, name TEXT NOT NULL,
                                number INTEGER NOT NULL, PRIMARY KEY (switch, kind, name))
                                WITHOUT ROWID;
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
INSERT INTO "facts" VALUES('file','"1187b8745ccea21314ab196b23bd436eea4f152512f7e5e92ba0a15bff4d7f11"');
CREATE TABLE objects (path TEXT NOT NULL UNIQUE, body TEXT NOT NULL);
INSERT INTO "objects" VALUES('switches/pe1','{"loopbacks":["10.255.0.1"]}');
INSERT INTO "objects" VALUES('switches/pe1/interfaces/site','{"port":1,"addresses":["10.1.0.254/24"],"vrf":"red"}');
INSERT INTO "objects" VALUES('switches/pe1/interfaces/core','{"port":2,"addresses":["172.16.1.1/24"]}');
INSERT INTO "objects" VALUES('switches/pe1/vrfs/default/routes/0.0.0.0/0','{"prefix":"0.0.0.0/0","via":"172.16.1.2"}');
INSERT INTO "objects" VALUES('switches/pe2','{"loopbacks":["10.255.0.2"]}');
INSERT INTO "objects" VALUES('switches/pe2/interfaces/site','{"port":1,"addresses":["10.2.0.254/24"],"vrf":"red"}');
INSERT INTO "objects" VALUES('switches/pe2/interfaces/core','{"port":2,"addresses":["172.16.2.1/24"]}');
INSERT INTO "objects" VALUES('switches/pe2/vrfs/default/routes/0.0.0.0/0','{"prefix":"0.0.0.0/0","via":"172.16.2.2"}');
INSERT INTO "objects" VALUES('switches/pe3','{"loopbacks":["10.255.0.3"]}');
INSERT INTO "objects" VALUES('switches/pe3/interfaces/site','{"port":1,"addresses":["10.3.0.254/24"],"vrf":"red"}');
INSERT INTO "objects" VALUES('switches/pe3/interfaces/core','{"port":2,"addresses":["172.16.3.1/24"]}');
INSERT INTO "objects" VALUES('switches/pe3/vrfs/default/routes/0.0.0.0/0','{"prefix":"0.0.0.0/0","via":"172.16.3.2"}');
INSERT INTO "objects" VALUES('vpns/red','{"type":"mpls-udp","sites":["pe1","pe2","pe3"]}');
INSERT INTO "objects" VALUES('allocations/red/pe1','985455');
INSERT INTO "objects" VALUES('allocations/red/pe2','985455');
INSERT INTO "objects" VALUES('allocations/red/pe3','985455');
INSERT INTO "objects" VALUES('switches/pe1/vrfs/red/routes/10.9.0.0/16','{"prefix":"10.9.0.0/16","tunnel":"mpls-udp-to-pe2","push":[77],"vrf":"red"}');
INSERT INTO "objects" VALUES('switches/pe1/vrfs/red/routes/10.8.0.0/16','{"prefix":"10.8.0.0/16","tunnel":"mpls-udp-to-pe2","push":[78],"vrf":"red"}');
CREATE TABLE revisions (number INTEGER PRIMARY KEY AUTOINCREMENT, time REAL NOT NULL,
                            note TEXT NOT NULL, changes INTEGER NOT NULL, author TEXT);
INSERT INTO "revisions" VALUES(1,1.79784857632060647006e+09,'from ''three-sites.yaml''',16,NULL);
INSERT INTO "revisions" VALUES(2,1.79784858244406747819e+09,'PUT /v1/switches/pe1/vrfs/red/routes/10.9.0.0/16',1,NULL);
INSERT INTO "revisions" VALUES(3,1.79806143712506294246e+09,'PUT /v1/switches/pe1/vrfs/red/routes/10.8.0.0/16',1,'admin');
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('revisions',3);
COMMIT;
PRAGMA user_version = 2;
PRAGMA application_id = 1345604944;
